"""A meter's latest figures, which may come in separate messages, put together into samples."""

import math
from operator import attrgetter

from msgspec import Struct

from aggregator_service.settings.meter_layout import TOTAL, Layout, Slot
from aggregator_service.settings.meters import MeterSettings, MeterTraits

BURST_MS = 500  # messages this close together belong to one measurement
# With at least this share of a phase's current flowing out, load up to the fuse's rating cannot take the current
# past that rating. With less, the current is mostly reactive, and counts as import.
EXPORTING_SHARE = 0.5
HIGHEST_VOLTS = 1.1  # times the nominal voltage


class Sample(Struct, frozen=True, gc=False):
    channel: int
    value: float  # W for the total, A for a phase; positive on import
    at_ms: int  # the arrival time; for a sum of parts, that of the oldest part that may be out of date


class Part(Struct, frozen=True, gc=False):
    value: float
    at_ms: int
    serial: int  # the serial number of the message that brought the value
    topic: str


Figure = tuple[float, list[Part]]  # a value, and the parts that it was computed from


class Parts:
    def __init__(self, settings: MeterSettings, layout: Layout, traits: MeterTraits, volts: float) -> None:
        self.latest: dict[Slot, Part] = {}
        self.sampled_ms: dict[int, float] = dict.fromkeys(
            (TOTAL, *settings.phases) if layout.per_phase else (TOTAL,), -math.inf
        )
        self.changes_only = bool(settings.value("changes_only"))
        self._phases, self._negated, self._volts = settings.phases, layout.negated, volts
        self._has_power = any(quantity == "power" for quantity, _ in layout.places)
        self._period_ms = traits.period_ms
        self._valid_ms = math.inf if self.changes_only else traits.max_age_ms
        self._awaited_ms = math.inf if self.changes_only else traits.period_ms + traits.lag_ms
        self._sampled_serial = dict.fromkeys(self.sampled_ms, 0)
        self._measured: set[int] = set()

    def put(self, values: dict[Slot, float], serial: int, topic: str, now_ms: int) -> None:
        for (quantity, channel), value in values.items():
            self.latest[quantity, channel] = Part(value, now_ms, serial, topic)
            if quantity == "power" and value and ("export", channel) not in values:
                self.latest.pop(("export", channel), None)  # an export stands only while the import stays 0
            if quantity != "export" and (value or quantity == "power"):
                self._measured.add(channel)

    def unmeasured(self) -> frozenset[int]:
        """The phases that have never given anything but a current of 0, while another phase has."""
        if self._measured.isdisjoint(self._phases):
            return frozenset()
        return frozenset(p for p in self._phases if p not in self._measured and self.sampled_ms.get(p, -1) > -math.inf)

    def powers_w(self, now_ms: int) -> dict[int, float]:
        """The signed power of each phase that gives one."""
        figures = {phase: self._net_w(phase, now_ms - self._valid_ms) for phase in self._phases}
        return {phase: figure[0] for phase, figure in figures.items() if figure}

    def figure(self, channel: int, now_ms: int) -> Figure | None:
        return self._total_w(now_ms) if channel == TOTAL else self._phase_a(channel, now_ms)

    def samples(self, serial: int, now_ms: int) -> list[Sample]:
        """Return the new samples that result from the live (not retained) message with this serial number."""
        samples = []
        for channel in self.sampled_ms:
            if (figure := self.figure(channel, now_ms)) is None:
                continue
            if (at_ms := self._instant(channel, figure[1], serial, now_ms)) is not None:
                self.sampled_ms[channel], self._sampled_serial[channel] = at_ms, serial
                samples.append(Sample(channel, figure[0], at_ms))
        return samples

    def _instant(self, channel: int, parts: list[Part], serial: int, now_ms: int) -> int | None:
        """Return the time at which the figure was valid, or None if it is not a new sample."""
        is_touched = any(part.serial == serial for part in parts)
        if self.changes_only:
            if is_touched:
                return now_ms
            # The source is alive, so it would have reported any change up to a period ago.
            unchanged_ms = now_ms - self._period_ms
            return unchanged_ms if unchanged_ms >= self.sampled_ms[channel] + self._period_ms / 2 else None
        oldest_ms = min(part.at_ms for part in parts)
        is_new_set = all(part.serial > self._sampled_serial[channel] for part in parts)
        return oldest_ms if is_touched and (is_new_set or now_ms - oldest_ms <= BURST_MS) else None

    def _part(self, slot: Slot, since_ms: float) -> Part | None:
        part = self.latest.get(slot)
        return part if part and part.at_ms >= since_ms else None

    def _net_w(self, channel: int, since_ms: float) -> Figure | None:
        if (power := self._part(("power", channel), since_ms)) is None:
            return None
        export = self.latest.get(("export", channel))
        if export and (export.serial >= power.serial or (not power.value and power.at_ms - export.at_ms <= BURST_MS)):
            return power.value - max(0, export.value), [power, export]
        if export and not power.value and power.at_ms - export.at_ms <= self._valid_ms:
            return -max(0, export.value), [power]
        return -power.value if channel in self._negated else power.value, [power]

    def _total_w(self, now_ms: int) -> Figure | None:
        if total := self._net_w(TOTAL, now_ms - self._awaited_ms):
            return total
        total_w, parts = 0.0, []
        for phase in self._phases:
            figure = self._net_w(phase, now_ms - self._valid_ms) if self._has_power else self._phase_a(phase, now_ms)
            if figure is None:
                return None
            total_w += figure[0] * (1 if self._has_power else self._volts)
            parts += figure[1]
        return total_w, parts

    def _phase_a(self, phase: int, now_ms: int) -> Figure | None:
        since_ms = now_ms - self._awaited_ms
        power, current = self._net_w(phase, since_ms), self._part(("current", phase), since_ms)
        if power is None and len(self._phases) == 1:
            power = self._net_w(TOTAL, since_ms)
        if current and current.value and not (power and power[0]):
            return self._unsigned_a(phase, current, [*(power[1] if power else ()), current], now_ms)
        if power is None:
            return (0.0, [current]) if current else None
        amps, parts = power[0] / self._volts, power[1]
        if current is None:
            return amps, parts
        is_exporting = -amps >= EXPORTING_SHARE * abs(current.value)
        return amps if is_exporting else max(amps, abs(current.value)), [*parts, current]

    def _unsigned_a(self, phase: int, current: Part, parts: list[Part], now_ms: int) -> Figure | None:
        """A current without a direction is import, unless the other phases cannot carry the total's export alone."""
        since_ms, amps = now_ms - self._awaited_ms, abs(current.value)
        total = self._net_w(TOTAL, since_ms)
        others = [part for p in self._phases if p != phase and (part := self._part(("current", p), since_ms))]
        if total is None or total[0] >= 0:
            return amps, parts
        parts = [*parts, *total[1]] if self.changes_only else parts
        export_a, others_a = -total[0] / self._volts, sum(abs(part.value) for part in others)
        is_complete = len(others) == len(self._phases) - 1 and self._measured.issuperset(self._phases)
        if is_complete and export_a - HIGHEST_VOLTS * others_a >= EXPORTING_SHARE * amps:
            return -min(amps, export_a - others_a), parts
        newest = max([current, *others], key=attrgetter("serial"))
        is_ahead = newest.serial > max(part.serial for part in total[1]) and now_ms - newest.at_ms <= BURST_MS
        # The total that belongs to these currents may be about to come.
        return None if self.changes_only and is_ahead else (amps, parts)
