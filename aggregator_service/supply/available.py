"""How much power a site has for its devices, and why: the cap in force and its fuses, less the other load."""

import logging
from collections.abc import Sequence
from operator import attrgetter

from aggregator_service.circuits.limits import Limits
from aggregator_service.circuits.tree import NA_PER_A, CircuitTree, Wiring
from aggregator_service.protocol.messages import RefusedError, StatedRequest
from aggregator_service.protocol.units import MS_PER_HOUR
from aggregator_service.safety.ledger import margin_ms
from aggregator_service.scheduling.model import HORIZON_SLOTS
from aggregator_service.settings.site_settings import SiteSettings
from aggregator_service.settings.timetable import cap_at_w
from aggregator_service.storage.store import Store
from aggregator_service.storage.wall_clock import WallClock
from aggregator_service.supply.cap_signal import Signal
from aggregator_service.supply.device_draw import DeviceTallies
from aggregator_service.supply.metering import Load, Metering

log = logging.getLogger(__name__)


class Supply:
    def __init__(self, settings: SiteSettings, tree: CircuitTree, store: Store, clock: WallClock, now_ms: int) -> None:
        self.metering = Metering(settings, tree, store, clock, now_ms)
        self.signal = Signal(settings.cap_signal, store, clock, now_ms) if settings.cap_signal else None
        self.cap_w, self.source = settings.cap_w, "configuration"
        self.later_caps_w: Sequence[int] = ()
        self.base_w, self.other_ma = 0, (0,) * len(tree.fuses_a)  # the other load: in all, and on each fuse
        self.ratings = Limits(settings.highest_cap_w, tuple(round(amps * NA_PER_A) for amps in tree.fuses_a))
        self.planned = self.guarded = self.ratings  # what the plan shares; what a raise must fit into
        self._settings, self._tree, self._store, self._clock = settings, tree, store, clock
        self._ordered_w = store.read("site", int).get("cap_w")
        self._timetabled: tuple[tuple[float, float], int, list[int]] | None = None  # for which minutes, now, later
        self._figures: object = None  # the caps and estimates from which the limits were last worked out

    def topics(self) -> list[str]:
        """The topics of the meters and the cap signal on the site's own broker."""
        topics = [topic for meter in self.metering.meters for topic in meter.reader.topics]
        return [*topics, self.signal.settings.topic] if self.signal and not self.signal.settings.broker else topics

    def hear(self, topic: str, payload: bytes, now_ms: int, *, retained: bool) -> None:
        if self.signal and topic == self.signal.settings.topic and not self.signal.settings.broker:
            self.signal.hear(payload, now_ms, retained=retained)
        for meter in self.metering.meters:
            if topic in meter.reader.topics:
                meter.reader.hear(topic, payload, now_ms, retained=retained)

    def net_other_w(self, now_ms: int) -> float:
        """The other load, which is below 0 where the main meter shows a surplus. A battery's discharge is none."""
        mains = (meter.expected_w(now_ms) for meter in self.metering.meters if meter.circuit == 0)
        return next(mains, self.base_w)

    def order(self, cap_w: int | None) -> None:
        """An operator's cap, which holds until it is cleared with None."""
        if cap_w is not None and cap_w > self._settings.highest_cap_w:
            raise RefusedError(f"cap_w: the configuration allows at most {self._settings.highest_cap_w} W (max_cap_kw)")
        self._ordered_w = cap_w
        self._store.put("site", "cap_w", cap_w)

    def is_impossible(self, stated: StatedRequest, wiring: Wiring | None) -> bool:
        """Whether a request could not be met even with the whole supply to itself."""
        if stated.remaining_wh is None or stated.due_ms is None:
            return False
        most_w: float = self._settings.highest_cap_w
        if wiring:
            most_a = min(self._tree.fuses_a[fuse] for fuse in wiring.fuses)
            most_w = min(most_w, most_a / wiring.amps_per_kw * 1000 + 1e-6)
        top_w = max((w for w in stated.modes_w if w <= most_w), default=0)
        return stated.remaining_wh > 1.02 * top_w * stated.due_ms / MS_PER_HOUR

    def update(self, devices: DeviceTallies, now_ms: int) -> None:
        for meter in self.metering.meters:
            meter.update(devices, now_ms)
        before, channels = (self.cap_w, self.source), [c for m in self.metering.meters for c in m.channels.values()]
        own_cap, signal_w = self._own_cap(now_ms), self.signal.cap_w(now_ms) if self.signal else None
        unmeasured = [meter.reader.unmeasured for meter in self.metering.meters]
        figures = (own_cap, signal_w, unmeasured, [(c.steady_w, c.bound_w, c.is_silent(now_ms)) for c in channels])
        if figures != self._figures:
            self._figures = figures
            self._share_out(own_cap, signal_w, now_ms)
            is_cut_due = not self.planned.hold(devices.held)
            for channel in channels:
                channel.brace(now_ms, is_cut_due=is_cut_due)
            if is_cut_due:
                self._share_out(own_cap, signal_w, now_ms)
        self.metering.save(now_ms)
        if (self.cap_w, self.source) != before:
            sums = f"cap {self.cap_w} W ({self.source}) - other load {self.base_w} W = {self.planned.cap_w} W"
            log.log(
                logging.DEBUG if self.source == before[1] == "signal" else logging.INFO,
                "%s: %s",
                self._settings.id,
                sums,
            )

    def _share_out(self, own_cap: tuple[int, Sequence[int], str], signal_w: int | None, now_ms: int) -> None:
        steady = self.base_w, self.other_ma = self.metering.load(lambda channel: channel.planned_w(now_ms), now_ms)
        self.cap_w, self.later_caps_w, self.source = own_cap
        if self.signal and signal_w is not None:
            signal_w += self.base_w if self.signal.settings.devices_only else 0
            self.later_caps_w = [min(cap_w, signal_w) for cap_w in self.later_caps_w]
            if signal_w < self.cap_w:
                self.cap_w, self.source = signal_w, "signal"
        self.planned, self.guarded = self._less(steady), self._less(self.metering.load(attrgetter("bound_w"), now_ms))

    def _less(self, other: Load) -> Limits:
        other_w, other_ma = other
        fuses_na = (
            max(0, na - ma * (NA_PER_A // 1000)) for na, ma in zip(self.ratings.fuses_na, other_ma, strict=True)
        )
        return Limits(max(0, self.cap_w - other_w), tuple(fuses_na))

    def _own_cap(self, now_ms: int) -> tuple[int, Sequence[int], str]:
        """The cap now, in the coming slots, and its source."""
        settings = self._settings
        if self._ordered_w is not None:
            return min(self._ordered_w, settings.highest_cap_w), (), "operator"
        cap_w, later_caps_w = self._follow_timetable(now_ms) if settings.timetable else (settings.cap_w, [])
        return cap_w, later_caps_w, "configuration" if cap_w == settings.cap_w else "timetable"

    def _follow_timetable(self, now_ms: int) -> tuple[int, list[int]]:
        settings = self._settings
        # A fall is applied a lease early, so that even unreachable devices have followed when it comes.
        now_s = self._clock.date_s(now_ms)
        soon_s = now_s + (settings.lease_ms + margin_ms(settings.lease_ms) + settings.settle_ms) / 1000
        minutes = (now_s // 60, soon_s // 60)

        def at(date_s: float) -> int:
            return cap_at_w(settings.timetable, settings.timezone, settings.cap_w, date_s)

        if self._timetabled is None or self._timetabled[0] != minutes:
            cap_w = min(at(minute * 60) for minute in range(int(minutes[0]), int(minutes[1]) + 1))
            slot_s = settings.slot_s
            self._timetabled = minutes, cap_w, [at(now_s + (slot + 0.5) * slot_s) for slot in range(1, HORIZON_SLOTS)]
        return self._timetabled[1:]
