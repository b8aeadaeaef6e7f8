"""One meter's messages, turned into samples."""

import logging

from msgspec import Struct

from aggregator_service.settings.meters import MeterSettings
from aggregator_service.supply.meters.payloads import number_at

log = logging.getLogger(__name__)

TOTAL = 0  # the channel of the sum; 1 to 3 are the site's phases


class Sample(Struct, frozen=True, gc=False):
    channel: int
    value: float  # W for the total, A for a phase; positive on import
    at_ms: int  # when it arrived; for a sum of parts, when the oldest that may be out of date did


class MeterReader:
    def __init__(self, settings: MeterSettings, volts: float) -> None:
        self.topics = [settings.topic]  # on the site's own broker
        self.fault = ""  # why the last message gave no reading
        self._settings, self._volts = settings, volts
        self._samples: dict[int, Sample] = {}

    def hear(self, topic: str, payload: bytes, now_ms: int) -> None:
        settings = self._settings
        try:
            powers_w = [number_at(payload, path, settings.unit) for path in settings.power or [settings.field]]
        except ValueError as error:
            if not self.fault:
                log.warning("meter %s: cannot read %r: %s", topic, payload[:80], error)
            self.fault = str(error)
            return
        self.fault = ""
        self._samples[TOTAL] = Sample(TOTAL, sum(powers_w), now_ms)
        for phase, power_w in zip(settings.phases, powers_w if settings.power else (), strict=False):
            self._samples[phase] = Sample(phase, power_w / self._volts, now_ms)

    def take(self) -> list[Sample]:
        """What has come since the last call."""
        samples, self._samples = self._samples, {}
        return list(samples.values())
