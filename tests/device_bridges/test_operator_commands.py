"""An operator's commands to a connector, on simulated chargers that check the schemas."""

import pytest

from sim_devices.chargers.traits import Mischief
from tests.support.depot import VERSIONS, Depot, charger

both_versions = pytest.mark.parametrize("version", VERSIONS)


def charging(*quirks, **traits):
    depot = Depot(charger(*quirks, max_a=16, config={"min_off_seconds": 0}, **traits))
    depot.plug_in()
    depot.run(15)
    assert depot.amps() == 16
    return depot


def answer_to(depot, do, id="first", device="cp1"):
    for _ in range(60):
        if not (answer := depot.command(device, do=do, id=id)).get("running"):
            return answer["ok"], answer.get("reason", "")
    raise AssertionError(f"{do} is still running")


def restart_bridge(depot):
    depot.bridge.crash()
    depot.run(1)
    depot.bridge.start()
    depot.run(15)


@both_versions
def test_a_stop_outlasts_a_restart_and_a_drivers_change_and_the_charge_stays_one(version):
    depot = charging(version=version)
    assert answer_to(depot, "stop") == (True, "")
    restart_bridge(depot)
    assert not depot.command("cp1", do="change", energy_wh=40_000, at_once=True)["ok"]
    depot.run(10)
    assert (depot.amps(), depot.report()["state"]) == (0, "stopped")
    assert answer_to(depot, "resume") == (True, "")
    depot.run(15)
    assert depot.amps() == 16
    depot.chargers["cp1"].unplug()
    depot.run(15)
    assert len(depot.finished()) == 1


def test_case_62_a_cancelled_charge_can_be_resumed():
    depot = charging()
    assert depot.command("cp1", do="cancel")["ok"]
    depot.run(10)
    assert (depot.amps(), depot.report()["state"]) == (0, "stopped")
    answer_to(depot, "resume")
    depot.run(15)
    assert depot.amps() == 16


def test_a_late_repeat_does_not_undo_a_change_of_mind():
    depot = charging()
    for do in ("stop", "resume", "stop"):
        assert depot.command("cp1", do=do, ref=f"{do}-1")["ok"]
    depot.run(15)
    assert depot.amps() == 16


@both_versions
def test_a_repeated_reboot_reboots_once_even_across_a_restart_of_the_bridge(version):
    depot = charging(version=version)
    for _ in range(2):
        assert answer_to(depot, "reboot") == (True, "The charger answered Accepted. It is rebooting")
        depot.run(15)
    restart_bridge(depot)
    assert "asked for already" in answer_to(depot, "reboot")[1]
    depot.run(5)
    assert depot.chargers["cp1"].reboots == 1
    assert answer_to(depot, "reboot", "second")[0]
    depot.run(5)
    assert depot.chargers["cp1"].reboots == 2


@pytest.mark.parametrize(("version", "quirks"), [("1.6", ()), ("2.0.1", ()), ("1.6", ("needs_remote_start",))])
def test_an_unlocked_car_is_not_started_again_until_the_operator_resumes_it(version, quirks):
    depot = charging(*quirks, version=version)
    assert answer_to(depot, "unlock") == (True, "The charger answered Unlocked. The cable can be pulled out")
    depot.run(60)
    assert (depot.amps(), depot.chargers["cp1"].outlets[0].unlocks, depot.report()["state"]) == (0, 1, "stopped")
    answer_to(depot, "resume")
    depot.run(40)
    assert depot.amps() == 16


def test_a_refused_unlock_gives_the_chargers_answer_and_lets_the_car_charge_on():
    depot = charging("fixed_cable")
    assert answer_to(depot, "unlock") == (False, "The charger answered NotSupported")
    depot.run(15)
    assert depot.amps() == 16


@both_versions
def test_one_connector_is_taken_out_of_service_and_put_back(version):
    depot = Depot(charger(version=version, connectors=2, max_a=10))
    depot.run(5)
    assert answer_to(depot, "out_of_service", device="cp1-c2")[0]
    for number in (1, 2):
        depot.plug_in(number=number)
    depot.run(20)
    assert (depot.amps(), depot.amps(number=2), depot.report("cp1-c2")["state"]) == (10, 0, "out_of_service")
    assert answer_to(depot, "in_service", device="cp1-c2")[0]
    depot.run(30)
    assert depot.amps(number=2) == 10


def test_a_charger_that_is_offline_or_silent_is_not_said_to_have_obeyed():
    depot = charging(mischief=Mischief("ignore", "Reset"))
    assert answer_to(depot, "reboot") == (
        False,
        "The charger is offline or has not answered, and may or may not have obeyed",
    )
    depot.set_fault("cut", "cp1", active=True)
    depot.run(15)
    assert [answer_to(depot, do, "second") for do in ("reboot", "unlock")] == [(False, "The charger is offline")] * 2
    assert "offline" in answer_to(depot, "stop")[1]
    depot.set_fault("cut", "cp1", active=False)
    depot.run(25)
    assert (depot.amps(), depot.chargers["cp1"].outlets[0].unlocks) == (0, 0)


@pytest.mark.parametrize("tariff", [{}, {"tariff": {"price_per_kwh": 0.3, "demand_charge_per_kw": 10}}])
def test_priority_puts_a_car_ahead_of_one_that_has_just_come(tariff):
    depot = Depot(*[charger(max_a=16, config={"min_off_seconds": 0})] * 2, fuse_a=16, site=tariff)
    for id in depot.chargers:
        depot.plug_in(id)
    depot.run(15)
    for first, other in (("cp2", "cp1"), ("cp1", "cp2")):
        depot.command(other, do="change", at_once=False)
        depot.command(first, do="change", at_once=True)
        depot.run(20)
        assert (depot.amps(first), depot.amps(other)) == (16, 0)
