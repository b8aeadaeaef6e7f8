"""What really flows at a replayed site: each car's energy in each slot, and the time for which a limit is passed."""

from collections import defaultdict
from collections.abc import Sequence

from aggregator_service.protocol.units import MS_PER_HOUR
from sim_devices.replay.chargers.bays import Bay
from sim_devices.scenarios.scenario import Site

TOLERANCE_W = 1
PHASES = (1, 2, 3)


class CarLog:
    """One car's true draw."""

    def __init__(self) -> None:
        self.slots_kwh: dict[int, float] = defaultdict(float)
        self.kwh = 0.0
        self.pauses = self.switches = 0
        self.finished_ms: float | None = None  # when it had all that it needs


class PowerLog:
    """The sums here share no code with the site's own."""

    def __init__(self, site: Site, bays: Sequence[Bay], first_ms: int, slot_ms: int) -> None:
        """`first_ms` is the time of boundary 0."""
        self.overload_ms = 0.0
        self._site, self._first_ms, self._slot_ms = site, first_ms, slot_ms
        self._kinds = {bay.id: bay.kind for bay in bays}
        self._draws_w: dict[str, float] = {}  # of the chargers that draw
        self._since_ms: dict[str, int] = {}
        self._cars: dict[str, tuple[CarLog, float]] = {}  # at each charger, with the kWh that it needs
        self._cap_w, self._other_w = 1000 * site.cap_at(0), 1000 * site.other_at(0)
        self._checked_ms, self._is_over = 0, False
        self._main = site.circuits[0].id if site.circuits else ""
        self._max_a = {circuit.id: circuit.max_a for circuit in site.circuits}
        parents = {circuit.id: circuit.parent or self._main for circuit in site.circuits[1:]}
        self._fuses: dict[str, list[tuple[str, int]]] = {}
        for bay in bays if site.circuits else ():
            path = [bay.kind.circuit or self._main]
            while path[-1] != self._main:
                path.append(parents[path[-1]])
            self._fuses[bay.id] = [(circuit, phase) for circuit in path for phase in bay.kind.phases]

    def plug_in(self, charger: str, need_kwh: float) -> CarLog:
        self._cars[charger] = (car := CarLog(), need_kwh)
        return car

    def note_draw(self, charger: str, draw_w: float, now_ms: int) -> None:
        car, need_kwh = self._cars[charger]
        if before_w := self._draws_w.pop(charger, 0):
            self._add_energy(car, need_kwh, before_w, self._since_ms[charger], now_ms)
        if draw_w:
            self._draws_w[charger], self._since_ms[charger] = draw_w, now_ms
            is_resumed = not before_w and car.kwh > 0
            car.pauses += is_resumed
            car.switches += 2 if is_resumed else draw_w > before_w > 0
        self._check_limits(now_ms)

    def begin_slot(self, slot: int, now_ms: int) -> None:
        self._cap_w, self._other_w = 1000 * self._site.cap_at(slot), 1000 * self._site.other_at(slot)
        self._check_limits(now_ms)

    def total_w(self) -> float:
        return self._other_w + sum(self._draws_w.values())

    def phases_w(self) -> list[float]:
        """The current on each phase of the main fuse, times the site's volts. Other load is even over the phases."""
        currents_a = self._currents_a()
        return [self._other_w / 3 + currents_a[self._main, phase] * self._site.volts for phase in PHASES]

    def _add_energy(self, car: CarLog, need_kwh: float, draw_w: float, from_ms: int, to_ms: int) -> None:
        kwh_per_ms = draw_w / 1000 / MS_PER_HOUR
        if car.finished_ms is None and car.kwh + kwh_per_ms * (to_ms - from_ms) >= need_kwh:
            car.finished_ms = from_ms + (need_kwh - car.kwh) / kwh_per_ms
        car.kwh += kwh_per_ms * (to_ms - from_ms)
        while from_ms < to_ms:
            slot = (from_ms - self._first_ms) // self._slot_ms
            until_ms = min(to_ms, self._first_ms + (slot + 1) * self._slot_ms)
            car.slots_kwh[slot] += kwh_per_ms * (until_ms - from_ms)
            from_ms = until_ms

    def _currents_a(self) -> dict[tuple[str, int], float]:
        currents_a: dict[tuple[str, int], float] = defaultdict(float)
        for charger, draw_w in self._draws_w.items() if self._main else ():
            kind = self._kinds[charger]
            amps = draw_w / kind.volts / len(kind.phases)
            for fuse in self._fuses[charger]:
                currents_a[fuse] += amps
        return currents_a

    def _check_limits(self, now_ms: int) -> None:
        """Export raises no limit, and a limit that the other load passes by itself counts only while a car draws."""
        self.overload_ms += self._is_over * (now_ms - self._checked_ms)
        other_w, volts = max(0.0, self._other_w), self._site.volts
        is_over_cap = bool(self._draws_w) and sum(self._draws_w.values()) + other_w > self._cap_w + TOLERANCE_W
        self._checked_ms, self._is_over = (
            now_ms,
            is_over_cap
            or any(
                amps + (other_w / 3 / volts if circuit == self._main else 0)
                > self._max_a[circuit] + TOLERANCE_W / volts
                for (circuit, _), amps in self._currents_a().items()
            ),
        )
