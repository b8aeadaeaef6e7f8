"""A cap that follows a topic, such as a grid operator's order to dim."""

import logging
import math

from msgspec import Struct

from aggregator_service.protocol.units import milli_down
from aggregator_service.settings.meters import CapSignal
from aggregator_service.storage.store import Store
from aggregator_service.storage.wall_clock import WallClock
from aggregator_service.supply.meters.payloads import number_at, value_at

log = logging.getLogger(__name__)

_CONTACT = {"1": True, "1.0": True, "on": True, "true": True, "0": False, "0.0": False, "off": False, "false": False}


class _Stored(Struct, frozen=True):
    cap_w: int | None
    heard_s: float


class Signal:
    def __init__(self, settings: CapSignal, store: Store, clock: WallClock, now_ms: int) -> None:
        self.settings = settings
        self._store, self._clock = store, clock
        self._cap_w: int | None = None  # None sets no limit
        self._heard_ms = -math.inf
        self._complained = False
        if stored := store.read("signal", _Stored).get(settings.topic):
            self._cap_w, heard_ms = stored.cap_w, clock.instant_ms(stored.heard_s)
            self._heard_ms = heard_ms if heard_ms <= now_ms else -math.inf

    def hear(self, payload: bytes, now_ms: int, *, retained: bool) -> None:
        """Handle a message on the signal's topic.

        A retained message may be of any age, so it can only lower the cap.
        """
        try:
            cap_w = self._parse(payload)
        except ValueError as error:
            if not self._complained:
                log.warning("cap signal %s: cannot read %r: %s", self.settings.topic, payload[:80], error)
            self._complained = True
            return
        self._complained = False
        present_w = self.cap_w(now_ms)
        if not retained or (cap_w is not None and (present_w is None or cap_w < present_w)):
            is_cut = cap_w is not None and cap_w < 0.9 * (math.inf if self._cap_w is None else self._cap_w)
            stored = _Stored(cap_w, self._clock.date_s(now_ms))
            self._store.put("signal", self.settings.topic, stored, urgent=is_cut)
            self._cap_w, self._heard_ms = cap_w, now_ms

    def is_silent(self, now_ms: int) -> bool:
        return now_ms - self._heard_ms >= self.settings.max_age_seconds * 1000

    def cap_w(self, now_ms: int) -> int | None:
        return milli_down(self.settings.silent_kw) if self.is_silent(now_ms) else self._cap_w

    def _parse(self, payload: bytes) -> int | None:
        settings = self.settings
        if settings.dimmed_kw is None:
            if (cap_w := number_at(payload, settings.field, settings.unit)) < 0:
                raise ValueError("a cap cannot be negative")
            return math.floor(cap_w + 1e-6)
        word = str(value_at(payload, settings.field)) if settings.field else payload[:20].decode(errors="replace")
        if (is_on := _CONTACT.get(word.strip(' "\r\n').lower())) is None:
            raise ValueError("expected on, off, true, false, 1 or 0")
        return milli_down(settings.dimmed_kw) if is_on else None
