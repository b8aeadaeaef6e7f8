"""Says why a meter's readings are doubted, in the meter's fault."""

from collections.abc import Mapping

from aggregator_service.settings.meters import MeterSettings
from aggregator_service.supply.channel import Channel
from aggregator_service.supply.meters import clamps
from aggregator_service.supply.meters.faults import DOUBT
from aggregator_service.supply.meters.reader import TOTAL, MeterReader

REVERSED = "a clamp seems to be reversed"
FROZEN = "does not change when the site's own devices do"


class Doubts:
    def __init__(self, settings: MeterSettings, reader: MeterReader, channels: Mapping[int, Channel]) -> None:
        self._settings, self._reader, self._channels = settings, reader, channels
        self._findings: object = None
        self._text = ""

    def report(self, now_ms: int) -> None:
        findings = [
            (c.frozen.is_frozen, c.direction.reversed_steps, c.direction.is_partly_reversed)
            for c in self._channels.values()
        ]
        if findings != self._findings:
            self._findings, self._text = findings, self._reversed() or self._frozen()
            self._reader.faults.clear(DOUBT)
        if self._text:
            self._reader.faults.note(DOUBT, self._text, now_ms)

    def _reversed(self) -> str:
        if numbers := [number for number, channel in self._channels.items() if channel.direction.reversed_steps]:
            phases = [number for number in numbers if number != TOTAL]
            advice = clamps.advice(self._settings, phases)
            return f"{_named(phases or numbers)} falls when the site's own devices draw more, so {REVERSED}: {advice}"
        if self._channels[TOTAL].direction.is_partly_reversed:
            return (
                f"the total shows only a third of what the site's own devices draw, so {REVERSED}: {clamps.TURN_SOME}"
            )
        return ""

    def _frozen(self) -> str:
        if not (numbers := [number for number, channel in self._channels.items() if channel.frozen.is_frozen]):
            return ""
        return (
            f"{_named(numbers)} {FROZEN}, so the worst case applies. Restart the meter or its source. "
            "If the meter does not measure the devices, set includes_devices = false; "
            "if a battery holds the reading still, set `battery`"
        )


def _named(numbers: list[int]) -> str:
    return "the reading" if TOTAL in numbers else "the reading of " + " and ".join(f"L{n}" for n in sorted(numbers))
