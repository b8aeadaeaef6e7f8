"""What kind of charger is simulated, and which faults of real models it has."""

from typing import Literal

from msgspec import Struct

from sim_devices.physics.wires import VOLTS

Quirk = Literal[
    "no_zone",  # timestamps in local time, without a zone
    "object_values",  # `meterValue` is an object, and energy is in kWh
    "watts_only",
    "invalid_json",  # a stray comma in the answer to GetConfiguration
    "no_subprotocol",
    "register_restarts",  # the energy register restarts from 0 with each car
    "no_boot",  # sends BootNotification only when asked
    "level_zero_only",
    "one_period",
    "relative_only",
    "ignores_profiles",  # accepts a transaction's profiles, but gives full current
    "refuses_profiles",
    "no_resume",  # does not resume charging after a limit of 0 A
    "reboots_on_measurands",  # reboots if more than two measurands are set
    "corrupt_tag",
    "reading_after_stop",
    "triggered_readings",  # sends readings only when triggered
    "no_readings",
    "unknown_transaction",  # sends transaction id -1 in its stops and queued readings
    "connector_zero",  # readings are for connector 0, with currents labelled L1-N, and one for N
    "needs_remote_start",
    "unlimited_after_offline_reboot",
    "own_clock",  # does not take the time from the bridge
]


class ChargerTraits(Struct, frozen=True, kw_only=True):
    version: Literal["1.6", "2.0.1"] = "1.6"
    max_a: int = 32
    phases: int = 3
    connectors: int = 1
    quirks: frozenset[Quirk] = frozenset()
    clock_ahead_s: float = 0
    model: str = "Gridhop Simulated"
    volts: float = VOLTS  # the watts that one ampere gives on each phase
    step_a: int = 1  # above 1, a limit is rounded down to the maximum less a whole number of these
    speed: int = 1  # how many times faster than real time energy is counted
