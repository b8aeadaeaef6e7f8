"""One connector's charges: the open charge, and ended charges that the site has not yet recorded."""

import hashlib
import math

from msgspec import Struct

from aggregator_service.protocol.messages import MAX_ENERGY_WH, MAX_TIME_MS, Closed, Measured
from device_bridges.ocpp.calls import OWN_TAG
from device_bridges.ocpp.charger_clock import Moment

LAST_READING_S = 10  # how long an ended charge waits for a meter reading sent after the stop
MAX_RISE_WH = 500_000  # between two readings; a larger rise means a different register, not energy
CLOCK_ERROR_S = 7200  # by which the time between two readings may be misjudged, from a charger's timestamps
JITTER_WH = 50  # a register that falls by less has not started again
MAX_UNRECORDED = 1000
REMEMBERED = 20  # recent starts and stops kept, to recognise a repeated message


class BacklogError(Exception):
    """Too many ended charges await the site. The charger is told to keep its message and send it again."""


class Charge(Struct, omit_defaults=True):
    """One car's stay. It outlasts a transaction that the charger or the bridge ends while the car waits."""

    id: str
    transaction: str  # the latest; empty until the charger has named it
    started_s: float
    tag: str = ""
    allowed: bool = True
    first_register_wh: float | None = None
    register_wh: float | None = None
    read_s: float = 0
    stamp_s: float | None = None  # the charger's own timestamp of `register_wh`
    has_restarted: bool = False  # the register has started again during the charge
    delivered_wh: float = 0
    counted: bool = False  # `delivered_wh` comes from the energy register, not from power times time
    ended_s: float | None = None
    heard_s: float = 0  # when the bridge learned that the charge had ended
    missed_start: bool = False
    missed_end: bool = False
    is_named: bool = False  # the charger has used `transaction` in a message
    is_restored: bool = False  # it comes from a backup, and the charger has not named it since
    wanted_wh: int | None = None
    due_s: float | None = None
    at_once: bool = False
    cancelled: bool = False
    terminals: tuple[int, ...] = ()  # the terminals that the car uses; empty for all
    top_w: int = 0  # the most that the connector can deliver; 0 if unknown
    before_wh: float | None = None  # the register before `register_wh`
    added_wh: float = 0  # the energy that `register_wh` has added
    awaits_start: bool = False  # no transaction is running
    awaits_authorisation: bool = False  # a transaction of 2.0.1 is running, and nobody has let it draw
    interruptions: int = 0
    earlier_wh: float = 0  # delivered before the latest transaction
    resumed_wh: float | None = None  # the register at the start of the latest transaction, after an interruption
    seen_s: float = 0  # while no transaction is running: when the car was last known to be there

    @property
    def needs_start(self) -> bool:
        return self.awaits_start or self.awaits_authorisation

    def count(self, register_wh: float | None, at: Moment, *, is_aside: bool = False) -> None:
        """Add the rise of the energy register to the delivered energy, in whole Wh as a start and a stop state it.

        Rises are summed, since a register may start again. A reading that `is_aside` counts only if it fits the others.
        """
        if register_wh is None or register_wh < 0 or at.date_s < self.read_s - 2:
            return
        register_wh = _whole(register_wh)
        if self.register_wh is None:
            self.first_register_wh = register_wh
        elif not self._rise_to(self.register_wh, register_wh, at, is_aside=is_aside):
            return
        self.register_wh, self.read_s, self.stamp_s = register_wh, at.date_s, at.stamp_s

    def stop(self, register_wh: float | None, at: Moment) -> None:
        """Take in the last register. The stop less the start outranks the readings between, if both are plausible.

        Those readings may have been rounded up, or taken after the stop and so belong to the next car.
        """
        first_wh = self.resumed_wh if self.interruptions else self.first_register_wh
        before_wh, own_wh, self.missed_end = self.register_wh or 0, self.delivered_wh - self.earlier_wh, False
        is_overtaken = at.stamp_s is not None and self.stamp_s is not None and at.stamp_s < self.stamp_s
        if register_wh == first_wh and own_wh >= JITTER_WH and self.counted and not is_overtaken:
            return  # some chargers stop with the register of the start
        self.count(register_wh, Moment(max(at.date_s, self.read_s), at.stamp_s))
        most_wh = max(self.delivered_wh, self._most_wh(at.date_s - self.started_s + CLOCK_ERROR_S))
        if not register_wh or first_wh is None or not 0 <= register_wh - first_wh <= most_wh:
            return
        is_stale = 1 < before_wh - register_wh < JITTER_WH  # some chargers stop with an earlier reading
        if is_overtaken or not (is_stale or (self.has_restarted and not first_wh)):
            self.register_wh, self.before_wh = _whole(register_wh), None
            self.delivered_wh, self.counted = self.earlier_wh + self.register_wh - first_wh, True

    def interrupt(self, now_s: float) -> None:
        self.awaits_start, self.awaits_authorisation, self.seen_s = True, False, now_s
        self.interruptions += 1

    def deauthorise(self) -> None:
        """A transaction of 2.0.1 has been stopped, and goes on until the car leaves."""
        if not self.interruptions:
            self.interruptions, self.resumed_wh = 1, self.first_register_wh
        self.awaits_authorisation = True

    def resume(self, transaction: str, register_wh: float | None, at: Moment) -> None:
        """Go on in a new transaction, which has begun at this register."""
        self.transaction, self.awaits_start, self.is_named, self.has_restarted = transaction, False, False, False
        self.earlier_wh, self.before_wh, self.resumed_wh = self.delivered_wh * self.counted, None, None
        if register_wh is not None and register_wh >= 0:
            if self.register_wh is None:
                self.first_register_wh = _whole(register_wh)
            self.register_wh = self.resumed_wh = _whole(register_wh)
            self.read_s, self.stamp_s = at.date_s, at.stamp_s

    def go_back_to(self, earlier: "Charge") -> None:
        """Forget the energy that has been counted since `earlier` was copied from this charge."""
        for name in ("first_register_wh", "register_wh", "before_wh", "read_s", "stamp_s", "delivered_wh", "counted"):
            setattr(self, name, getattr(earlier, name))

    def _rise_to(self, last_wh: float, register_wh: float, at: Moment, *, is_aside: bool) -> bool:
        """Count the way from the last register to the next. Returns False for a reading that is to be passed over."""
        stamped_s = 0 if at.stamp_s is None or self.stamp_s is None else at.stamp_s - self.stamp_s
        since_s, rise_wh = max(at.date_s - self.read_s, stamped_s), register_wh - last_wh
        is_repeat = not rise_wh and since_s <= 0
        if is_repeat or (is_aside and not 0 <= rise_wh <= self._most_wh(since_s) + JITTER_WH):
            return False
        is_queued = at.stamp_s is not None and self.stamp_s is not None and stamped_s <= 0
        if rise_wh < 0 and (is_queued or rise_wh > -JITTER_WH or (self.counted and not register_wh)):
            return False
        if (
            self.before_wh is not None
            and self.before_wh <= register_wh
            and not self.before_wh <= last_wh <= register_wh
        ):
            self.delivered_wh -= self.added_wh  # the last reading was a glitch, or of another register
            last_wh, rise_wh = self.before_wh, register_wh - self.before_wh
        elif rise_wh < 0:
            self.has_restarted = True
            is_from_zero = self.top_w and self.delivered_wh * self.counted == self.earlier_wh
            rise_wh = register_wh if is_from_zero and register_wh <= self._most_wh(since_s) else math.inf
        self.before_wh, self.added_wh = last_wh, 0
        if register_wh and rise_wh <= self._most_wh(since_s + CLOCK_ERROR_S):
            self.delivered_wh, self.counted, self.added_wh = self.delivered_wh * self.counted + rise_wh, True, rise_wh
        return True

    def _most_wh(self, seconds: float) -> float:
        """The most that the connector can deliver in this time, at a high mains voltage."""
        return min(MAX_RISE_WH, 1.1 * self.top_w * seconds / 3600) if self.top_w else MAX_RISE_WH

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
    starts: dict[str, str] = {}  # the transaction of each recent start and stop, by its `start_key` or register
    stopped: list[str] = []
    recorded_register_wh: float | None = None  # at the end of the last charge that the site has recorded

    @property
    def running(self) -> Charge | None:
        """The open charge, if it has a transaction."""
        return None if self.open is None or self.open.awaits_start else self.open

    @property
    def last_register_wh(self) -> float | None:
        registers = (charge.register_wh for charge in (self.open, *self.ended[-1:]) if charge)
        return next((wh for wh in registers if wh is not None), self.recorded_register_wh)

    def named(self, transaction: str) -> Charge | None:
        charges = (self.open, *self.ended[-REMEMBERED:]) if transaction else ()
        return next((charge for charge in charges if charge and charge.transaction == transaction), None)

    @property
    def has_room(self) -> bool:
        return len(self.ended) < MAX_UNRECORDED

    def check_backlog(self) -> None:
        if not self.has_room:
            raise BacklogError(f"{MAX_UNRECORDED} charges are waiting for the site")

    def remember(self, key: str, transaction: str) -> None:
        self.starts = dict([*self.starts.items(), (key, transaction)][-REMEMBERED:])

    def hash_starts(self) -> bool:
        """Hash the keys that an earlier release has stored with a card's tag in them. Returns whether it had any."""
        before = self.starts
        self.starts = {key if key.startswith(("#", "stop ")) else start_key(key): id for key, id in before.items()}
        return self.starts != before

    def note_stopped(self, transaction: str) -> None:
        self.stopped = [*self.stopped, transaction][-REMEMBERED:]

    def first_register_wh(self, start_wh: float | None) -> float | None:
        """Where a new charge starts to count: past the Wh to which the last charge's final reading was rounded up."""
        return self.last_register_wh if start_wh and self.last_register_wh == start_wh + 1 else start_wh

    def drop_recorded(self) -> None:
        self.recorded_register_wh = self.ended.pop(0).register_wh

    def end(self, charge: Charge, at_s: float, now_s: float) -> None:
        charge.ended_s, charge.heard_s = max(at_s, charge.started_s), now_s
        if charge is self.open:
            self.open = None
            if charge.allowed or charge.delivered_wh:
                self.ended.append(charge)

    def to_record(self, now_s: float) -> Closed | None:
        """The oldest ended charge that the site has not recorded, once the wait for its last reading is over."""
        if not self.ended or 0 <= now_s - (charge := self.ended[0]).heard_s < LAST_READING_S:
            return None
        return charge.record()


def start_key(facts: str) -> str:
    """What a repeated start is known by. The facts hold a card's tag, which must not outlast an erasure."""
    return "#" + hashlib.sha256(facts.encode(errors="replace")).hexdigest()[:10]


def _whole(register_wh: float) -> int:
    return math.floor(register_wh + 1e-5)  # kWh times 1000 may fall just short of a whole number


def _reported(register_wh: float | None) -> int | None:
    """A register as a report may state it. A value that no meter can have must not get the whole report refused."""
    return int(register_wh) if register_wh is not None and 0 <= register_wh <= MAX_TIME_MS else None
