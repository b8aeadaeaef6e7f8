"""Chargers with the faults that docs/charger-models.md lists, each sharing a fuse with a sound charger."""

from dataclasses import dataclass

import pytest

from tests.support.depot import Depot, charger

FUSE_A = 25


@dataclass
class Case:
    quirk: str
    version: str = "1.6"
    mishap: str = ""  # that brings the fault out
    overload_s: float = 0  # the most that the charger may cause
    is_named: bool = False  # in an alarm, while its car is there
    draws: bool = True
    kept_a: int = 0  # for the empty charger, since no default profile would hold its next car
    lasts_s: int = 80  # from the mishap until the car leaves
    unbilled_wh: float = 2  # where the stop has no register, the energy since the last reading


CASES = [
    Case("first_phase_current"),
    Case("phase_power"),
    Case("no_units", "2.0.1"),
    Case("register_dips"),
    Case("readings_only_charging", mishap="pause"),
    Case("fixed_measurands"),
    Case("aligned_on_zero"),
    Case("stop_equals_start", unbilled_wh=50),
    Case("unknown_meter_stop", unbilled_wh=50),
    Case("no_start_message", unbilled_wh=50),
    Case("stays_preparing"),
    Case("preparing_times_out"),
    Case("rejects_early_start"),
    Case("no_triggers", mishap="restart"),
    Case("global_status_trigger", mishap="restart"),
    Case("no_status_on_connect", mishap="reboot"),
    Case("ignores_get_configuration"),
    Case("deaf_until_booted", mishap="reboot"),
    Case("deaf_after_reconnect", mishap="cut", is_named=True, draws=False, lasts_s=330),
    Case("boots_on_reconnect", mishap="cut"),
    Case("drops_connection"),
    Case("refuses_max_profile"),
    Case("profile_call_error", "2.0.1", is_named=True, kept_a=16),
    Case("stuck_current", is_named=True, draws=False, overload_s=45),
    Case("unlimited_on_resume", mishap="pause", overload_s=30),
    Case("unlimited_on_disconnect", mishap="cut", overload_s=10),
    Case("charges_when_faulted", mishap="fault", is_named=True),
]


class Watched(Depot):
    overload_s = 0

    def step(self):
        super().step()
        self.overload_s += 0.5 * (max(self.currents_a().values()) > FUSE_A + 0.01)

    def strike(self, mishap):
        if mishap == "pause":
            self.command("cp1", do="stop")
            self.run(20)
            self.command("cp1", do="resume")
        elif mishap == "fault":
            self.chargers["cp1"].fault("OtherError", 0)
        elif mishap:
            fault, name = ("crash", "bridge") if mishap == "restart" else (mishap, "cp1")
            self.set_fault(fault, name, active=True)
            self.run(3)
            self.set_fault(fault, name, active=False)


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.quirk)
def test_a_reported_fault_harms_neither_the_fuse_nor_the_neighbour_nor_the_bill(case):
    bad = charger(case.quirk, "needs_remote_start", version=case.version, max_a=16, config={"min_off_seconds": 0})
    depot = Watched(bad, charger(max_a=32), fuse_a=FUSE_A)
    outlet = depot.chargers["cp1"].outlets[0]
    began_wh = outlet.register_wh
    depot.plug_in("cp1")
    depot.run(50)
    depot.plug_in("cp2")
    depot.run(20)
    depot.strike(case.mishap)
    depot.run(case.lasts_s)
    assert depot.amps("cp2") >= 6
    assert depot.amps("cp1") >= 6 or not case.draws
    assert bool(depot.report("cp1").get("fault")) == case.is_named
    depot.chargers["cp1"].unplug()
    depot.run(25)
    assert depot.amps("cp2") == FUSE_A - case.kept_a
    assert depot.overload_s <= case.overload_s
    (row,) = depot.finished()
    assert row.delivered_wh == pytest.approx(outlet.register_wh - began_wh, abs=case.unbilled_wh)
    assert not depot.chargers["cp1"].broken_rules
