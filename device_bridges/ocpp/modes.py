"""The currents that a connector can be granted, and their power on the terminals that its car uses."""

import math
from bisect import bisect_right

from device_bridges.ocpp.connector_state import ConnectorState
from device_bridges.ocpp.station import Station

MAX_MODES = 60


class Modes:
    """Currents are whole amperes, since fractions are what chargers and their schemas most often reject."""

    def __init__(self, station: Station, number: int, state: ConnectorState) -> None:
        config, self._station, self._state = station.config, station, state
        self.top_a, self.phases = math.floor(config.max_a), len(config.phases_of(number))
        self.full_w = station.watts(config.max_a, self.phases)
        step_a = config.step_a * (1 + (self.top_a - config.min_a) // config.step_a // MAX_MODES)
        self._steps_a = sorted({*range(config.min_a, self.top_a, step_a), self.top_a, config.safe_a} - {0})

    @property
    def is_switched(self) -> bool:
        """Whether the connector follows no limit, and so is either on at its full current or off."""
        return self._station.is_switched or self._state.limit.disobeys == "ignores"

    @property
    def terminals(self) -> tuple[int, ...]:
        """The terminals that the car uses; empty for all."""
        charge = self._state.charges.open
        return charge.terminals if charge and self._state.is_plugged else ()

    def watts(self, amps: float) -> int:
        return self._station.watts(amps, len(self.terminals) or self.phases) if amps else 0

    def amps(self, mode_w: int) -> int:
        """The highest current that fits within a granted power."""
        steps_a = self._offered_a()
        fitting = mode_w and bisect_right(steps_a, mode_w, key=self.watts)
        return steps_a[fitting - 1] if fitting else 0

    def all_w(self) -> list[int]:
        return [self.watts(amps) for amps in self._offered_a()]

    def _offered_a(self) -> list[int]:
        return self._steps_a[-1:] if self.is_switched else self._steps_a
