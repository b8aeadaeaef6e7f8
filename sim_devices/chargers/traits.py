"""What kind of charger is simulated, and which faults of real models it has."""

from typing import Literal

from msgspec import Struct

Quirk = Literal[
    "no_zone",  # timestamps in local time, without a zone
    "object_values",  # `meterValue` is an object, and energy is in kWh
    "watts_only",
    "invalid_json",  # a stray comma in its configuration
    "no_subprotocol",
    "register_restarts",  # with each car
    "no_boot",  # it sends BootNotification only when asked
    "level_zero_only",
    "one_period",
    "relative_only",
    "ignores_profiles",  # it accepts them for a transaction, and gives full current
    "refuses_profiles",
    "no_resume",  # after 0 A
    "reboots_on_measurands",  # if more than two are set
    "corrupt_tag",
    "reading_after_stop",
    "triggered_readings",  # and at no other time
    "no_readings",
    "unknown_transaction",  # it stops under -1, and names none in its readings
    "connector_zero",  # readings are for connector 0, with currents labelled L1-N, and one for N
    "needs_remote_start",
    "unlimited_after_offline_reboot",
    "own_clock",  # it does not take the time from the bridge
]


class ChargerTraits(Struct, frozen=True, kw_only=True):
    version: Literal["1.6", "2.0.1"] = "1.6"
    max_a: int = 32
    phases: int = 3
    connectors: int = 1
    quirks: frozenset[Quirk] = frozenset()
    clock_ahead_s: float = 0
    model: str = "Gridhop Simulated"
    speed: int = 1  # of its energy register
