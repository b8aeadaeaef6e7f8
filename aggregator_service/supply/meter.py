"""The other load on a site's supply, read from a meter's MQTT topic."""

import json
import logging
import math

from aggregator_service.protocol.messages import MAX_POWER_W
from aggregator_service.protocol.units import milli_up
from aggregator_service.settings.meters import MeterSettings

log = logging.getLogger(__name__)

MAX_READING_BYTES = 65_536


class Meter:
    def __init__(self, settings: MeterSettings) -> None:
        self.settings = settings
        self._base_w = self._devices_w = 0
        self._fresh_until_ms = -math.inf
        self._complained = False

    def hear(self, payload: bytes, devices_w: int, now_ms: int) -> None:
        """`devices_w` is what the site's devices draw now. A reading that makes no sense counts as none."""
        try:
            reading_w = self._parse(payload)
        except (ValueError, LookupError, TypeError, RecursionError, OverflowError) as error:
            if not self._complained:
                log.warning("meter %s: cannot read %r: %r", self.settings.topic, payload[:80], error)
            self._complained = True
            return
        if self.settings.includes_devices:
            # The reading may be from before a raise, so take off only what was drawn at the last reading as well.
            reading_w -= min(devices_w, self._devices_w)
        self._base_w, self._devices_w, self._complained = max(0, reading_w), devices_w, False
        self._fresh_until_ms = now_ms + self.settings.max_age_seconds * 1000

    def is_silent(self, now_ms: int) -> bool:
        return now_ms >= self._fresh_until_ms

    def base_w(self, now_ms: int) -> int:
        return max(self._base_w, milli_up(self.settings.worst_case_kw)) if self.is_silent(now_ms) else self._base_w

    def _parse(self, payload: bytes) -> int:
        if len(payload) > MAX_READING_BYTES:
            raise ValueError("too large")
        value = json.loads(payload)
        path = self.settings.field
        for key in [path] if isinstance(value, dict) and path in value else filter(None, path.split(".")):
            value = value[int(key) if isinstance(value, list) else key]
        reading_w = float(value) * (1000 if self.settings.unit == "kW" else 1)
        if isinstance(value, bool) or not abs(reading_w) <= MAX_POWER_W:
            raise ValueError("not a plausible power")
        return math.ceil(reading_w - 1e-6)
