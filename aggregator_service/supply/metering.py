"""A site's meters, and the other load that they show on the cap and on each fuse."""

import math
from collections.abc import Callable
from operator import attrgetter
from typing import NamedTuple

from msgspec import Struct

from aggregator_service.circuits.tree import PHASES, CircuitTree
from aggregator_service.settings.meters import MeterSettings
from aggregator_service.settings.site_settings import SiteSettings
from aggregator_service.storage.store import Store
from aggregator_service.storage.wall_clock import WallClock
from aggregator_service.supply.channel import Channel
from aggregator_service.supply.device_draw import DeviceTallies
from aggregator_service.supply.doubts import Doubts
from aggregator_service.supply.meters.reader import TOTAL, MeterReader
from aggregator_service.supply.other_load import OtherLoad
from aggregator_service.supply.spikes import SpikeFilter

SAVE_MS = 15_000
LOOK_MS = 2000
ROUNDING = 0.01  # of a W or a mA: more than the error of the devices' currents, which are counted in whole nA
BATTERY_STEP_W = 200  # a battery that moves this much may be making up for a step of the devices

# The total in W, and each fuse's current in mA; neither below 0, since export raises no limit.
Load = tuple[int, tuple[int, ...]]


class PowerReading(NamedTuple):
    """A meter's total as it was measured, for the accounts."""

    at_ms: int
    power_w: float
    battery_w: float = 0  # that a battery gives out at the time; never below 0


class _Stored(Struct, frozen=True):
    read_s: float
    steady_w: dict[int, float]  # for each channel
    frozen_w: dict[int, float] = {}  # the value at which a channel is frozen


class Meter:
    def __init__(self, settings: MeterSettings, tree: CircuitTree, overdue_ms: int, cap_w: float = math.inf) -> None:
        self.settings, self.traits = settings, settings.traits()
        self.reader = MeterReader(settings, tree.volts, has_fuses=tree.has_main_fuse)
        self.circuit = tree.number(settings.circuit)
        self.readings: list[PowerReading] = []  # those of the last `update` that are trusted
        self._volts, self._followed, self._surprises, self._battery_w = tree.volts, -1, 0, 0.0
        # The share of the total that counts on each phase.
        self._share = 1 / len(settings.phases) if settings.balanced else 1
        worst_kw, worst_a = settings.worst_case_kw, settings.worst_case_a or 0
        total_w = worst_a * tree.volts * len(settings.phases) if worst_kw is None else worst_kw * 1000
        self._worst_phase_w = total_w * self._share if settings.worst_case_a is None else worst_a * tree.volts
        phases = settings.phases if self.traits.per_phase and tree.has_main_fuse else ()
        is_sum = not phases and len(settings.phases) == len(PHASES)
        self.channels = {TOTAL: Channel(self.traits, overdue_ms, total_w, is_sum=is_sum)}
        self.channels |= {phase: Channel(self.traits, overdue_ms, self._worst_phase_w) for phase in phases}
        fuse_a = tree.fuses_a[3 * self.circuit] if tree.has_main_fuse else 0
        ratings = dict.fromkeys(phases, max(fuse_a, self._worst_phase_w / tree.volts))
        ratings[TOTAL] = max(total_w, fuse_a * tree.volts * len(PHASES) or cap_w)
        self._spikes = SpikeFilter(self.traits, ratings)
        self._doubts = Doubts(settings, self.reader, self.channels)

    def is_silent(self, now_ms: int) -> bool:
        return any(channel.is_silent(now_ms) for channel in self.channels.values())

    def update(self, devices: DeviceTallies, now_ms: int) -> None:
        if self.traits.includes_devices and devices.changes != self._followed:
            self._followed = devices.changes
            for number, channel in self.channels.items():
                channel.follow(devices.through(self.circuit, number), now_ms)
        self.reader.review(now_ms)
        battery_w = self.reader.battery_w(now_ms) or 0
        self._excuse(devices.surprises, battery_w, now_ms)
        self.readings, total = [], self.channels[TOTAL]
        samples = self._spikes.passed(self.reader.take(), now_ms)
        for sample in sorted(samples, key=attrgetter("channel")):
            if sample.channel != TOTAL:
                reading_w = sample.value * self._volts
                self.channels[sample.channel].hear(reading_w, sample.at_ms, is_meter_frozen=total.frozen.is_frozen)
                continue
            total.hear(sample.value, sample.at_ms, is_meter_frozen=False)
            if not (total.is_doubted or (sample.value > 0 and self._spikes.is_absurd(sample))):
                self.readings.append(PowerReading(sample.at_ms, sample.value, max(0, battery_w)))
        for channel in self.channels.values():
            channel.review(now_ms)
        self._doubts.report(now_ms)

    def expected_w(self, now_ms: int) -> float:
        """The other load less own generation, as it would be if no battery discharged."""
        total = self.channels[TOTAL]
        other_w = total.expected_w(now_ms)
        if self.settings.battery is None or total.reading_w is None or total.is_silent(now_ms):
            return other_w
        if (battery_w := self.reader.battery_w(now_ms)) is None:
            return max(other_w, min(0, total.reading_w))
        # A battery follows the devices, so the steady estimate lags behind it and would show a surplus meanwhile.
        return total.most_w + battery_w if battery_w > 0 else other_w

    def load(self, figure_w: Callable[[OtherLoad], float], now_ms: int) -> list[int]:
        """Return the other load at this meter: the total in W, then each phase in mA."""
        total = self.channels[TOTAL]
        phases_w = dict.fromkeys(self.settings.phases, figure_w(total) * self._share)
        if total.is_silent(now_ms):
            known_w = total.steady_w * self._share if total.reading_w is not None else 0
            phases_w = dict.fromkeys(phases_w, max(self._worst_phase_w, known_w))
        phases_w |= {number: figure_w(channel) for number, channel in self.channels.items() if number}
        if unmeasured := self.reader.unmeasured:
            measured_w = [power_w for phase, power_w in phases_w.items() if phase not in unmeasured]
            phases_w |= dict.fromkeys(unmeasured, self._unmeasured_w(measured_w, figure_w(total)))
        values = [figure_w(total), *(phases_w.get(phase, 0) / self._volts * 1000 for phase in PHASES)]
        return [max(0, math.ceil(value - ROUNDING)) for value in values]

    def _unmeasured_w(self, measured_w: list[float], total_w: float) -> float:
        """The most other load on a phase that the meter does not measure.

        Without a neutral wire, its current returns through the other phases. With one, the total shows it.
        """
        returning_w = sum(max(0, power_w) for power_w in measured_w)
        return max(min(returning_w, max(self._worst_phase_w, *measured_w)), total_w - sum(measured_w))

    def _excuse(self, surprises: int, battery_w: float, now_ms: int) -> None:
        """Tell the channels when a reading may rightly fail to follow the devices."""
        has_battery_moved = abs(battery_w - self._battery_w) >= BATTERY_STEP_W
        if has_battery_moved:
            self._battery_w = battery_w
        is_held_at_0 = abs(self.channels[TOTAL].frozen.value_w or 0) < BATTERY_STEP_W
        for number, channel in self.channels.items():
            if surprises != self._surprises or number in self.reader.unmeasured:
                channel.excuse(now_ms)
            if has_battery_moved:
                channel.note_battery_step(now_ms, is_held_at_0=is_held_at_0)
        self._surprises = surprises


class Metering:
    def __init__(self, settings: SiteSettings, tree: CircuitTree, store: Store, clock: WallClock, now_ms: int) -> None:
        self.meters = [Meter(meter, tree, settings.overdue_ms, settings.highest_cap_w) for meter in settings.meters]
        self._tree, self._store, self._clock = tree, store, clock
        self._by_circuit = {meter.circuit: meter for meter in self.meters}
        self.main = self._by_circuit.get(0)  # the meter on the whole supply
        self._saved_ms = self._looked_ms = now_ms - SAVE_MS
        self._saved: dict[str, _Stored] = store.read("meter", _Stored)
        for meter in self.meters:
            if (stored := self._saved.get(_key(meter))) and (read_ms := clock.instant_ms(stored.read_s)) <= now_ms:
                for number in meter.channels.keys() & stored.steady_w.keys():
                    meter.channels[number].resume(stored.steady_w[number], read_ms, stored.frozen_w.get(number))

    def above(self, circuits: tuple[int, ...]) -> Meter | None:
        """Return the nearest meter whose reading includes the devices on a circuit.

        `circuits` is that circuit, followed by all above it.
        """
        meters = (self._by_circuit.get(circuit) for circuit in circuits)
        return next((meter for meter in meters if meter and meter.traits.includes_devices), None)

    def load(self, figure_w: Callable[[OtherLoad], float], now_ms: int) -> Load:
        """Return the site's other load. A circuit without a meter carries that of the metered circuits below it."""
        total_w, fuses_ma = 0, [0] * len(self._tree.fuses_a)
        for meter in self.meters:
            power_w, *phases_ma = meter.load(figure_w, now_ms)
            for circuit in self._tree.paths[meter.circuit] if self._tree else ():
                if self._by_circuit.get(circuit, meter) is not meter:
                    break
                for phase, current_ma in enumerate(phases_ma):
                    fuses_ma[3 * circuit + phase] += current_ma
            else:
                total_w += power_w
        return total_w, tuple(fuses_ma)

    def save(self, now_ms: int) -> None:
        """Store the estimates periodically and soon after a change, so a restart need not assume the worst case."""
        if now_ms - self._looked_ms < LOOK_MS:
            return
        self._looked_ms, is_due = now_ms, now_ms - self._saved_ms >= SAVE_MS
        for meter in self.meters:
            if all(channel.reading_w is not None for channel in meter.channels.values()):
                steady_w = {number: round(channel.steady_w, 3) for number, channel in meter.channels.items()}
                read_s = self._clock.date_s(min(channel.read_ms for channel in meter.channels.values()))
                frozen_w = {n: c.frozen.value_w or 0.0 for n, c in meter.channels.items() if c.frozen.is_frozen}
                saved = self._saved.get(key := _key(meter))
                is_new = saved is None or (saved.steady_w, saved.frozen_w) != (steady_w, frozen_w)
                if is_new or (saved and is_due and read_s - saved.read_s >= 1):
                    self._saved[key], self._saved_ms = _Stored(read_s, steady_w, frozen_w), now_ms
                    self._store.put("meter", key, self._saved[key], urgent=False)


def _key(meter: Meter) -> str:
    """Return the store key of a meter's estimate.

    The key changes if the meter is replaced or moved, since the old estimate is then useless.
    """
    settings = meter.settings
    return f"{settings.name} {settings.source} {settings.phases} {meter.traits.includes_devices}"
