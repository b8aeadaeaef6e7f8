"""How much power a site has for its devices, and why: the cap in force, less the other load."""

import logging
from collections.abc import Sequence

from aggregator_service.protocol.messages import RefusedError
from aggregator_service.safety.ledger import margin_ms
from aggregator_service.scheduling.model import HORIZON_SLOTS
from aggregator_service.settings.site_settings import SiteSettings
from aggregator_service.settings.timetable import cap_at_w
from aggregator_service.storage.store import Store
from aggregator_service.storage.wall_clock import WallClock
from aggregator_service.supply.meter import Meter

log = logging.getLogger(__name__)


class Supply:
    def __init__(self, settings: SiteSettings, store: Store, clock: WallClock) -> None:
        self.meter = Meter(settings.meter) if settings.meter else None
        self.cap_w, self.base_w, self.source = settings.cap_w, 0, "configuration"
        self.later_caps_w: Sequence[int] = ()
        self._settings, self._store, self._clock = settings, store, clock
        self._ordered_w = store.read("site", int).get("cap_w")
        self._minutes: tuple[float, float] | None = None  # for which the timetable was last read

    @property
    def available_w(self) -> int:
        return max(0, self.cap_w - self.base_w)

    def order(self, cap_w: int | None) -> None:
        """An operator's cap, which holds until it is cleared with None."""
        if cap_w is not None and cap_w > self._settings.highest_cap_w:
            raise RefusedError(f"cap_w: the configuration allows at most {self._settings.highest_cap_w} W (max_cap_kw)")
        self._ordered_w, self._minutes = cap_w, None
        self._store.put("site", "cap_w", cap_w)

    def script(self, cap_w: int, later_caps_w: Sequence[int] = ()) -> None:
        """A replay's caps, in place of all other sources."""
        self.cap_w, self.later_caps_w, self.source = cap_w, later_caps_w, "scenario"

    def update(self, now_ms: int) -> None:
        settings, before = self._settings, (self.cap_w, self.source)
        self.base_w = self.meter.base_w(now_ms) if self.meter else 0
        if self.source == "scenario":
            return
        if self._ordered_w is not None:
            self.cap_w, self.later_caps_w, self.source = min(self._ordered_w, settings.highest_cap_w), (), "operator"
        elif settings.timetable:
            self._follow_timetable(now_ms)
        else:
            self.cap_w, self.source = settings.cap_w, "configuration"
        if (self.cap_w, self.source) != before:
            log.info(
                "%s: cap %d W (%s) - other load %d W = %d W",
                settings.id,
                self.cap_w,
                self.source,
                self.base_w,
                self.available_w,
            )

    def _follow_timetable(self, now_ms: int) -> None:
        settings = self._settings
        # A fall is applied a lease early, so that even unreachable devices have followed when it comes.
        now_s = self._clock.date_s(now_ms)
        soon_s = now_s + (settings.lease_ms + margin_ms(settings.lease_ms) + settings.settle_ms) / 1000
        if (minutes := (now_s // 60, soon_s // 60)) == self._minutes:
            return
        self._minutes = minutes

        def at(date_s: float) -> int:
            return cap_at_w(settings.timetable, settings.timezone, settings.cap_w, date_s)

        self.cap_w = min(at(minute * 60) for minute in range(int(minutes[0]), int(minutes[1]) + 1))
        self.source = "configuration" if self.cap_w == settings.cap_w else "timetable"
        slot_s = settings.slot_ms / settings.speed / 1000
        self.later_caps_w = [at(now_s + (slot + 0.5) * slot_s) for slot in range(1, HORIZON_SLOTS)]
