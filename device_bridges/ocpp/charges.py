"""One connector's charges: the open charge, and ended charges that the site has not yet recorded."""

from msgspec import Struct

from aggregator_service.protocol.messages import MAX_ENERGY_WH, MAX_TIME_MS, Closed, Measured
from device_bridges.ocpp.calls import OWN_TAG

LAST_READING_S = 10  # how long an ended charge waits for a meter reading sent after the stop
MAX_RISE_WH = 500_000  # between two readings; a larger rise means a different register, not energy
MAX_UNRECORDED = 1000
REMEMBERED = 20  # recent starts and stops kept, to recognise a repeated message


class BacklogError(Exception):
    """Too many ended charges await the site. The charger is told to keep its message and send it again."""


class Charge(Struct, omit_defaults=True):
    id: str
    transaction: str  # empty until the charger has named it
    started_s: float
    tag: str = ""
    allowed: bool = True
    first_register_wh: float | None = None
    register_wh: float | None = None
    read_s: float = 0
    delivered_wh: float = 0
    counted: bool = False  # `delivered_wh` comes from the energy register, not from power times time
    ended_s: float | None = None
    heard_s: float = 0  # when the bridge learned that the charge had ended
    missed_start: bool = False
    missed_end: bool = False
    wanted_wh: int | None = None
    due_s: float | None = None
    at_once: bool = False
    cancelled: bool = False
    terminals: tuple[int, ...] = ()  # the terminals that the car uses; empty for all

    def count(self, register_wh: float | None, at_s: float) -> None:
        """Add the rise of the energy register to the delivered energy.

        Rises are summed, since some registers restart with each car. A single reading of 0 is ignored as a glitch.
        """
        if register_wh is None or at_s < self.read_s - 2:
            return
        if self.register_wh is not None:
            rise_wh = register_wh - self.register_wh
            if rise_wh < 0 and (rise_wh > -50 or (self.counted and not register_wh)):
                return
            if 0 <= rise_wh <= MAX_RISE_WH and register_wh:
                self.delivered_wh, self.counted = self.delivered_wh * self.counted + rise_wh, True
        else:
            self.first_register_wh = register_wh
        self.register_wh, self.read_s = register_wh, at_s

    def measured(self, now_s: float, patience_s: float) -> Measured:
        """The energy so far. An estimate stands in only if the register has not been read for `patience_s`."""
        age_s = max(0, now_s - self.read_s)
        if self.counted or (self.register_wh is not None and age_s <= patience_s):
            return Measured(self.id, self.whole_wh * self.counted, min(MAX_TIME_MS, round(1000 * age_s)))
        return Measured(self.id, self.whole_wh, estimated=self.whole_wh > 0)

    def record(self) -> Closed:
        return Closed(
            id=self.id,
            delivered_wh=self.whole_wh,
            asked_s=self.started_s,
            ended_s=self.ended_s or self.started_s,
            tag=self.drivers_tag,
            energy_wh=self.wanted_wh,
            deadline_s=self.due_s,
            first_register_wh=_reported(self.first_register_wh),
            last_register_wh=_reported(self.register_wh),
            incomplete=self.missed_start or self.missed_end,
            estimated=not self.counted and self.whole_wh > 0,
        )

    @property
    def whole_wh(self) -> int:
        return min(MAX_ENERGY_WH - 1, round(self.delivered_wh))

    @property
    def drivers_tag(self) -> str:
        return "" if self.tag == OWN_TAG else self.tag


class Charges(Struct, omit_defaults=True):
    open: Charge | None = None
    ended: list[Charge] = []
    starts: dict[str, str] = {}  # the transaction of each recent start
    stopped: list[str] = []

    def named(self, transaction: str) -> Charge | None:
        charges = (self.open, *self.ended[-REMEMBERED:]) if transaction else ()
        return next((charge for charge in charges if charge and charge.transaction == transaction), None)

    def begin(self, charge: Charge, now_s: float, key: str = "") -> Charge:
        if len(self.ended) >= MAX_UNRECORDED:
            raise BacklogError(f"{MAX_UNRECORDED} charges are waiting for the site")
        if self.open:  # the previous charge's stop never arrived
            self.open.missed_end = True
            self.end(self.open, max(self.open.started_s, self.open.read_s), now_s)
        if key:
            self.starts = dict([*self.starts.items(), (key, charge.transaction)][-REMEMBERED:])
        self.open = charge
        return charge

    def end(self, charge: Charge, at_s: float, now_s: float) -> None:
        charge.ended_s, charge.heard_s = max(at_s, charge.started_s), now_s
        if charge is self.open:
            self.open, self.stopped = None, [*self.stopped, charge.transaction][-REMEMBERED:]
            if charge.allowed or charge.delivered_wh:
                self.ended.append(charge)

    def to_record(self, now_s: float) -> Closed | None:
        """The oldest ended charge that the site has not recorded, once the wait for its last reading is over."""
        if not self.ended or 0 <= now_s - (charge := self.ended[0]).heard_s < LAST_READING_S:
            return None
        return charge.record()


def _reported(register_wh: float | None) -> int | None:
    """A register as a report may state it. A value that no meter can have must not get the whole report refused."""
    return int(register_wh) if register_wh is not None and 0 <= register_wh <= MAX_TIME_MS else None
