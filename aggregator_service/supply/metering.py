"""A site's meters, and the other load that they show on the cap and on each fuse."""

import math
from collections.abc import Callable
from typing import NamedTuple

from msgspec import Struct

from aggregator_service.circuits.tree import PHASES, CircuitTree
from aggregator_service.settings.meters import MeterSettings
from aggregator_service.settings.site_settings import SiteSettings
from aggregator_service.storage.store import Store
from aggregator_service.storage.wall_clock import WallClock
from aggregator_service.supply.device_draw import DeviceTallies
from aggregator_service.supply.meters.reader import TOTAL, MeterReader
from aggregator_service.supply.other_load import OtherLoad

SAVE_MS = 15_000
LOOK_MS = 2000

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


class Meter:
    def __init__(self, settings: MeterSettings, tree: CircuitTree, overdue_ms: int) -> None:
        self.settings, self.traits = settings, settings.traits()
        self.reader = MeterReader(settings, tree.volts, has_fuses=bool(tree))
        self.circuit = tree.number(settings.circuit)
        self.readings: list[PowerReading] = []  # those of the last `update`
        self._volts, self._followed = tree.volts, -1
        # The share of the total that counts on each phase.
        self._share = 1 / len(settings.phases) if settings.balanced else 1
        worst_kw, worst_a = settings.worst_case_kw, settings.worst_case_a or 0
        total_w = worst_a * tree.volts * len(settings.phases) if worst_kw is None else worst_kw * 1000
        self._worst_phase_w = total_w * self._share if settings.worst_case_a is None else worst_a * tree.volts
        self.channels = {TOTAL: OtherLoad(self.traits, overdue_ms, total_w)}
        if self.traits.per_phase and tree:
            self.channels |= {p: OtherLoad(self.traits, overdue_ms, self._worst_phase_w) for p in settings.phases}

    def is_silent(self, now_ms: int) -> bool:
        return any(channel.is_silent(now_ms) for channel in self.channels.values())

    def update(self, devices: DeviceTallies, now_ms: int) -> None:
        if self.traits.includes_devices and devices.changes != self._followed:
            self._followed = devices.changes
            for number, channel in self.channels.items():
                channel.follow(devices.through(self.circuit, number), now_ms)
        self.reader.review(now_ms)
        samples = self.reader.take()
        self.readings = [PowerReading(sample.at_ms, sample.value) for sample in samples if sample.channel == TOTAL]
        for sample in samples:
            if sample.channel in self.channels:
                self.channels[sample.channel].read(sample.value * (self._volts if sample.channel else 1), sample.at_ms)
        for channel in self.channels.values():
            channel.update(now_ms)

    def load(self, figure_w: Callable[[OtherLoad], float], now_ms: int) -> list[int]:
        """Return the other load at this meter: the total in W, then each phase in mA."""
        total = self.channels[TOTAL]
        phases_w = dict.fromkeys(self.settings.phases, figure_w(total) * self._share)
        if total.is_silent(now_ms):
            known_w = total.steady_w * self._share if total.reading_w is not None else 0
            phases_w = dict.fromkeys(phases_w, max(self._worst_phase_w, known_w))
        phases_w |= {number: figure_w(channel) for number, channel in self.channels.items() if number}
        values = [figure_w(total), *(phases_w.get(phase, 0) / self._volts * 1000 for phase in PHASES)]
        return [max(0, math.ceil(value - 1e-6)) for value in values]


class Metering:
    def __init__(self, settings: SiteSettings, tree: CircuitTree, store: Store, clock: WallClock, now_ms: int) -> None:
        self.meters = [Meter(meter, tree, settings.overdue_ms) for meter in settings.meters]
        self._tree, self._store, self._clock = tree, store, clock
        self._by_circuit = {meter.circuit: meter for meter in self.meters}
        self._saved_ms = self._looked_ms = now_ms - SAVE_MS
        self._saved: dict[str, _Stored] = store.read("meter", _Stored)
        for meter in self.meters:
            if (stored := self._saved.get(_key(meter))) and (read_ms := clock.instant_ms(stored.read_s)) <= now_ms:
                for number in meter.channels.keys() & stored.steady_w.keys():
                    meter.channels[number].resume(stored.steady_w[number], read_ms)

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
                saved = self._saved.get(key := _key(meter))
                if saved is None or saved.steady_w != steady_w or (is_due and read_s - saved.read_s >= 1):
                    self._saved[key], self._saved_ms = _Stored(read_s, steady_w), now_ms
                    self._store.put("meter", key, self._saved[key], urgent=False)


def _key(meter: Meter) -> str:
    """Return the store key of a meter's estimate.

    The key changes if the meter is replaced or moved, since the old estimate is then useless.
    """
    settings = meter.settings
    return f"{settings.name} {settings.source} {settings.phases} {meter.traits.includes_devices}"
