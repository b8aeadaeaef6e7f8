"""Holds back a reading that the supply could not carry, until it has lasted too long to be a glitch."""

from aggregator_service.settings.meters import MeterTraits
from aggregator_service.supply.meters.parts import BURST_MS, Sample

ABSURD_RATINGS = 3


class SpikeFilter:
    def __init__(self, traits: MeterTraits, ratings: dict[int, float]) -> None:
        """`ratings` has the most that each channel is meant to carry, in the unit of its samples."""
        self._limits = {channel: ABSURD_RATINGS * rating for channel, rating in ratings.items()}
        self._lasts_ms, self._changes_only = traits.period_ms + BURST_MS, traits.changes_only
        self._since_ms: dict[int, int] = {}  # for each channel that is beyond its limit
        self._held: dict[int, Sample] = {}

    def is_absurd(self, sample: Sample) -> bool:
        return abs(sample.value) > self._limits[sample.channel]

    def passed(self, samples: list[Sample], now_ms: int) -> list[Sample]:
        passed = []
        for sample in samples:
            channel = sample.channel
            if channel not in self._limits:
                continue
            if self.is_absurd(sample):
                self._since_ms.setdefault(channel, sample.at_ms)
                self._held[channel] = sample
            else:
                self._since_ms.pop(channel, None)
                self._held.pop(channel, None)
                passed.append(sample)
        for channel, sample in list(self._held.items()):
            # A meter that sends only changes confirms a value by its silence.
            if (now_ms if self._changes_only else sample.at_ms) - self._since_ms[channel] > self._lasts_ms:
                passed.append(self._held.pop(channel))
        return passed
