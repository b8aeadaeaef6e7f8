"""One connector of a simulated charger, and the car at it."""

import math
from dataclasses import dataclass

from sim_devices.physics.car import Car
from sim_devices.physics.wires import VOLTS

LEAST_A = 6  # a car cannot be offered less


@dataclass(eq=False)
class Transaction:
    tag: str
    started_s: float  # by the charger's clock
    id: int | str | None = None  # in 1.6, None until the start has been answered
    sequence: int = 0
    is_refused: bool = False
    start_wh: float = 0.0  # the register when the transaction began
    tag_repeats: int = 3  # in 2.0.1, how many more events will carry the tag


@dataclass(eq=False)
class Outlet:
    number: int
    register_wh: float = 0.0
    car: Car | None = None
    car_phases: int = 3
    transaction: Transaction | None = None
    offered_a: float = 0.0
    is_stuck: bool = False
    told: str = ""  # the status that the charger last sent
    read_ms: int = 0
    volts: float = VOLTS
    limit_ends_ms: float = -math.inf  # until then the profiles give `limit_a`
    limit_a: float = 0.0
    cleared_wh: int = 0  # the sum of what the register showed each time it started again from 0
    plug: int = 1  # in 2.0.1, the connector of this EVSE that the car is at
    error: str = ""  # the error code of a fault, or of a warning
    error_info: str = ""
    is_faulted: bool = False
    is_operative: bool = True  # a change to False takes effect when the transaction ends
    is_finished: bool = False  # the car's transaction has ended
    is_free_charging: bool = False
    shows_car: bool = False  # its status says that a car is there, whether or not one is
    ignores_limit: bool = False  # until the next profile
    has_paused: bool = False  # a limit of 0 A has stopped this car
    readings: int = 0
    remote_starts: int = 0  # received for this car
    unlocks: int = 0
    delay_ends_ms: float | None = None  # of the randomised delay before the current rises from 0
    gives_up_ms: float = math.inf  # when a charger that cannot pause ends the transaction, or Preparing times out

    @property
    def currents_a(self) -> list[float]:
        """The current on each of the charger's three terminals."""
        amps = self.car.draw_w / self.volts / self.car_phases if self.car else 0.0
        return [amps * (terminal < self.car_phases) for terminal in range(3)]

    @property
    def status(self) -> str:
        """As OCPP 1.6 names it."""
        if self.is_faulted:
            return "Faulted"
        if not (self.is_operative or self.transaction):
            return "Unavailable"
        if self.car is None:
            return "Preparing" if self.shows_car else "Available"
        if self.transaction is None and not self.is_free_charging:
            return "Finishing" if self.is_finished else "Preparing"
        return self.charging_state

    @property
    def charging_state(self) -> str:
        return "Charging" if self.car and self.car.draw_w else "SuspendedEV" if self.offered_a else "SuspendedEVSE"

    def run(self, limit_a: float, now_ms: int, step_ms: int, speed: int) -> None:
        self.offered_a = limit_a if limit_a >= LEAST_A and not self.is_stuck else 0.0
        if car := self.car:
            self.register_wh += car.draw_w * step_ms * speed / 3_600_000
            car.energy_wh += car.draw_w * step_ms * (speed - 1) / 3_600_000
            car.run(self.offered_a * self.volts * self.car_phases, now_ms, step_ms)

    def open_contactor(self) -> None:
        """Cut the power at once, however slow the car is."""
        self.offered_a = 0.0
        if self.car:
            self.car.draw_w = 0.0
