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
    "foreign_default",  # holds an earlier controller's default profile: its full current, at stack level 19
    "free_charging",  # charges with no transaction, so that only a profile for the whole charger limits it
    "dc",  # takes watts only, rejects `numberPhases`, and reports the current on its DC side
    "two_plugs",  # in 2.0.1 each EVSE has two connectors, and the unused one reports Available
    "late_boot",  # boots `boot_delay_ms` after each connection, and redials if it is called before
    "stops_at_zero",  # ends its transaction after 5 s at 0 A
    "loses_first_start",  # accepts each car's first remote start, and does nothing
    "no_password",  # sends no Authorization header
    "hex_password",  # can hold only a password of 32 to 40 hexadecimal digits
    "rejects_after_fault",  # after a fault, rejects every TxProfile until it reboots
    "session_readings",  # a transaction's readings count from 0; clock-aligned ones give the lifetime register
    "easee_cloud",  # says that it is an Easee, refuses TxProfile, and takes 25 profiles a day
    "stuck_in_finishing",  # after a transaction has ended, starts no other until it reboots or the car leaves
    "fixed_cable",  # cannot unlock
    "first_phase_current",  # reports the current of L1 alone, however many phases the car uses
    "phase_power",  # reports the power of each phase, and no total
    "no_units",  # its samples name no unit
    "register_dips",  # every fifth reading gives the energy register as 0
    "readings_only_charging",  # leaves out the power and the currents while the car draws nothing
    "fixed_measurands",  # its measurands cannot be set, and include what it offers
    "aligned_on_zero",  # also sends the sum of its registers, clock-aligned, on connector 0
    "stop_equals_start",  # its stop gives the register of its start
    "unknown_meter_stop",  # its stop gives the register as -1
    "no_start_message",  # does not report the start of a transaction
    "stays_preparing",  # says that a car is plugged in while it is empty
    "preparing_times_out",  # goes to Finishing if no charge has begun 1 s after the car came, but can still be started
    "rejects_early_start",  # rejects each car's first two remote starts
    "no_triggers",  # answers TriggerMessage with NotImplemented
    "global_status_trigger",  # in 1.6, sends no status for a trigger that names a connector
    "no_status_on_connect",  # sends its status only when that changes or is triggered
    "ignores_get_configuration",  # never answers when asked for its settings
    "deaf_until_booted",  # boots `boot_delay_ms` after it first connects, and ignores calls until then
    "deaf_after_reconnect",  # from its second connection after a boot, it still sends but answers no call
    "boots_on_reconnect",  # sends BootNotification on each connection, though it has not rebooted
    "drops_connection",  # hangs up every two minutes, and redials 25 s later
    "refuses_max_profile",  # rejects a profile for the whole charger
    "profile_call_error",  # answers SetChargingProfile with a CallError
    "stuck_current",  # offers 9 A under any limit but 0 A
    "unlimited_on_resume",  # the first limit after a pause gives its full current
    "unlimited_on_disconnect",  # a transaction has no limit from a loss of the connection until the next profile
    "charges_when_faulted",  # reports a fault of the whole charger, and goes on charging
]


class Mischief(Struct, frozen=True):
    """One way in which a charger mishandles one kind of message.

    If `action` is a call of the bridge's, `drop`, `repeat` and `reorder` befall the charger's answer, `misstate` gives
    the opposite answer to what the charger does, and `ignore` neither answers nor acts.
    """

    kind: Literal["drop", "repeat", "reorder", "misstate", "ignore"]
    action: str
    share: float = 1.0  # of the messages of that kind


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
    top_level: int = 20  # the highest stack level that it advertises and takes
    boot_delay_ms: int = 3000  # with the quirks `late_boot` and `deaf_until_booted`
    start_delay_s: float = 0  # each rise from 0 A waits a random time, from half of this to all of it
    mischief: Mischief | None = None
    seed: int = 0

    @property
    def unit(self) -> str:
        """The unit in which it takes limits."""
        return "W" if "watts_only" in self.quirks or "dc" in self.quirks else "A"

    @property
    def redial_ms(self) -> int:
        return 25_000 if "drops_connection" in self.quirks else 2000

    @property
    def plugs(self) -> int:
        """The connectors of each EVSE."""
        return 2 if "two_plugs" in self.quirks and self.version == "2.0.1" else 1
