"""Works out from a connector's meter readings how much current the car draws, and on which terminals."""

import math

from device_bridges.ocpp.readings import Reading

LIVE_A = 1.0  # a terminal that carries less is not in use
STARTED_A = 4.0  # below this a car may still be starting up
IMPOSSIBLE_A = 100  # a current above this and three times the charger's rating is in another unit, or garbled
FEWER_PHASES_MS = 8000  # how long a car must use fewer phases before the unused phases are given to other devices


class CarMeter:
    def __init__(self, phases: int, watts_per_a: float, max_a: float) -> None:
        self.amps = self.sum_a = 0.0  # the highest terminal's current, and the sum over all terminals
        self.read_ms = -math.inf
        self._all_terminals, self._watts_per_a = tuple(range(1, phases + 1)), watts_per_a
        self._most_a = max(IMPOSSIBLE_A, 3 * max_a)
        self._fewer_terminals: tuple[tuple[int, ...], int] | None = None  # the live terminals, and since when

    @property
    def is_lopsided(self) -> bool:
        """Whether the car draws on fewer terminals than its grant covers."""
        return self._fewer_terminals is not None

    def read(self, reading: Reading, terminals: tuple[int, ...], now_ms: int) -> tuple[int, ...] | None:
        """Take in a reading and return the terminals in use.

        An empty tuple means all terminals. None means that the reading has no credible current or power.
        """
        count, currents_a = len(terminals or self._all_terminals), {t: a for t, a in reading.currents_a.items() if t}
        before = self.amps, self.sum_a
        if currents_a:
            self.amps, self.sum_a = max(currents_a.values()), sum(currents_a.values())
            if len(currents_a) < len(self._all_terminals) and reading.power_w is not None:  # a terminal is missing
                self.sum_a = max(self.sum_a, reading.power_w / self._watts_per_a)
        elif reading.power_w is not None:  # preferred to a current with no phase, which may be one phase's or the sum
            self.sum_a = reading.power_w / self._watts_per_a
            self.amps = self.sum_a / count
        elif reading.currents_a:
            self.amps, self.sum_a = reading.currents_a[0], reading.currents_a[0] * count
        else:
            return None
        if max(self.amps, self.sum_a / 3) > self._most_a:
            self.amps, self.sum_a = before
            return None
        self.read_ms = now_ms
        return self._terminals_in_use(reading, currents_a, terminals, now_ms)

    def set(self, amps: float, now_ms: int) -> None:
        """Take a current on every terminal that is known from elsewhere."""
        self.amps, self.sum_a, self.read_ms = amps, amps * len(self._all_terminals), now_ms

    def stop(self) -> None:
        self.amps, self.sum_a, self._fewer_terminals = 0.0, 0.0, None

    def _terminals_in_use(
        self, reading: Reading, currents_a: dict[int, float], known: tuple[int, ...], now_ms: int
    ) -> tuple[int, ...]:
        live = tuple(terminal for terminal in self._all_terminals if currents_a.get(terminal, 0) >= LIVE_A)
        # Terminals missing from the reading count as idle only if the measured power confirms it.
        is_complete = len(currents_a) >= len(self._all_terminals) or (
            reading.power_w is not None and reading.power_w <= 1.25 * sum(currents_a.values()) * self._watts_per_a
        )
        if known and not (set(live) <= set(known) and (is_complete or self.amps < LIVE_A)):
            self._fewer_terminals = None
            return ()
        if known or not (is_complete and 0 < len(live) < len(self._all_terminals) and self.amps >= STARTED_A):
            self._fewer_terminals = None
            return known
        if self._fewer_terminals is None or self._fewer_terminals[0] != live:
            self._fewer_terminals = (live, now_ms)
        return live if now_ms - self._fewer_terminals[1] >= FEWER_PHASES_MS else ()
