"""A charger enforces its own lease, and a charger that cannot be trusted is counted at its full current."""

import pytest

from device_bridges.ocpp import calls
from device_bridges.ocpp.limit import Limit
from sim_devices.faults.bridge_trial import run_bridge_trial
from sim_devices.faults.machines import ViolationError
from tests.support.depot import VERSIONS, Depot, charger

both_versions = pytest.mark.parametrize("version", VERSIONS)


def charging(*chargers, **options):
    depot = Depot(*chargers, **options)
    depot.plug_in(down_delay_ms=11_000)
    depot.run(30)
    assert depot.amps()
    return depot


def seconds_until(depot, condition, most=900):
    return next((second for second in range(most) if condition() or depot.run(1)), None)


@both_versions
@pytest.mark.parametrize("quirks", [(), ("one_period",), ("watts_only",)])
def test_without_the_bridge_a_car_stops_before_its_power_is_given_away(version, quirks):
    depot = charging(charger(*quirks, version=version))
    depot.bridge.crash()
    assert 100 < seconds_until(depot, lambda: not depot.amps()) < 300
    assert depot.status["held_w"] == 25 * 690
    assert seconds_until(depot, lambda: not depot.status["held_w"]) < 60
    depot.chargers["cp1"].unplug()
    depot.plug_in()
    depot.run(10)
    assert depot.amps() == 0


def test_a_charger_whose_clock_is_behind_gets_no_longer_lease_for_it():
    depot = Depot(charger("own_clock", clock_ahead_s=-200))
    depot.plug_in()
    assert seconds_until(depot, depot.amps) < 90
    depot.run(30)
    depot.bridge.crash()
    assert seconds_until(depot, lambda: not depot.amps()) < 300


@pytest.mark.parametrize("machine", ["site", "bridge"])
def test_a_restart_pauses_no_car_and_holds_up_no_handover(machine):
    depot = charging(charger(), charger())
    getattr(depot, machine).crash()
    depot.run(40)
    getattr(depot, machine).start()
    assert seconds_until(depot, lambda: depot.amps() != 25, 60) is None
    depot.chargers["cp1"].unplug()
    depot.plug_in("cp2")
    assert seconds_until(depot, lambda: depot.amps("cp2") == 25) < 20


@pytest.mark.parametrize("fault", ["crash", "lose_store"])
def test_a_site_that_restarts_or_has_lost_its_store_honours_a_long_lease(fault):
    depot = charging(charger(), charger())
    depot.sockets["cp1"].is_hung = True
    depot.bridge.lose_store()
    getattr(depot.site, fault)()
    depot.site.start()
    depot.bridge.start()
    depot.plug_in("cp2")
    assert 250 < seconds_until(depot, lambda: depot.amps("cp2")) < 340
    assert depot.peak_a == pytest.approx(25)


def test_what_a_charger_that_is_cut_off_may_draw_is_left_out_of_the_plan():
    depot = charging(charger(max_a=16), charger())
    depot.sockets["cp1"].is_cut = True
    depot.plug_in("cp2")
    depot.run(30)
    assert (depot.amps("cp2"), depot.status["alarms"]) == (9, ["device_fault"])
    assert "not connected" in depot.report()["fault"]
    depot.run(300)
    assert (depot.amps("cp1"), depot.amps("cp2"), round(depot.peak_a)) == (0, 25, 25)


@both_versions
def test_readings_that_were_queued_before_a_lease_ran_out_are_no_overdraw(version):
    first = charger(version=version, max_a=16, config={"min_off_seconds": 0})
    ocpp, site = {"lease_seconds": 15, "reading_seconds": 3}, {"lease_seconds": 6}
    depot = charging(first, ocpp=ocpp, site=site)
    depot.site.site.supply.order(0)
    depot.sockets["cp1"].is_cut, depot.sockets["cp1"].lag_ms = True, 200
    depot.run(25)
    depot.sockets["cp1"].is_cut = False
    assert seconds_until(depot, lambda: depot.report().get("draw_w"), 20) is None
    assert depot.status["alarms"] == []


@both_versions
@pytest.mark.parametrize("quirk", ["refuses_profiles", "relative_only"])
def test_a_charger_that_refuses_the_default_counts_in_full_even_when_the_bridge_is_gone(version, quirk):
    depot = Depot(charger(quirk, version=version, max_a=16), charger())
    depot.run(10)
    depot.plug_in("cp2")
    depot.run(20)
    depot.plug_in("cp1")
    depot.run(60)
    assert (depot.amps("cp1"), depot.amps("cp2"), round(depot.peak_a)) == (16, 9, 25)
    assert depot.status["alarms"] == ["uncontrolled", "device_fault"]
    assert "gridhop bridge test cp1" in depot.report()["fault"]
    depot.bridge.crash()
    depot.site.crash()
    depot.site.start()
    depot.run(700)
    assert depot.status["held_w"] == 16 * 690
    depot.network.publish("test", "gridhop/v1/sites/yard/command/op", b'{"do": "forget", "device": "cp1"}')
    depot.run(2)
    assert depot.status["held_w"] == 0


@both_versions
def test_a_charger_that_ignores_its_limit_is_found_out_and_remembered(version):
    depot = Depot(charger("ignores_profiles", version=version, max_a=22), charger(), site={"policy": "paper"})
    depot.plug_in("cp2")
    depot.run(20)
    depot.plug_in("cp1")
    assert seconds_until(depot, lambda: "uncontrolled" in depot.status["alarms"]) < 90
    depot.chargers["cp1"].unplug()
    depot.bridge.crash()
    depot.bridge.start()
    depot.run(60)
    depot.peak_a = 0
    depot.plug_in("cp1")
    depot.run(60)
    assert depot.peak_a <= 25 + 1e-6
    assert "ignores its limits" in depot.report()["fault"]


def test_a_charger_that_does_not_resume_raises_an_alarm():
    depot = charging(charger("no_resume"))
    for cap_w in (0, 50_000):
        depot.site.site.supply.order(cap_w)
        depot.run(100)
    depot.run(80)
    assert "not resumed" in depot.report()["fault"]


@pytest.mark.parametrize("is_known", [False, True])
def test_an_offline_reboot_overloads_the_fuse_unless_the_charger_is_known_for_it(is_known):
    quirks = {"quirks": {"unlimited_offline": is_known}}
    first = charger("unlimited_after_offline_reboot", max_a=25, config=quirks)
    depot = Depot(first, charger(max_a=16), site={"policy": "paper", "essential": ["cp1"]})
    depot.plug_in("cp2")
    depot.run(200)
    depot.command("cp2", do="change", energy_wh=60_000, due_ms=3_600_000 * 6)
    depot.plug_in("cp1")
    depot.run(30)
    depot.sockets["cp1"].is_cut = True
    depot.run(40)
    depot.chargers["cp1"].reboot()
    depot.run(10)
    assert (depot.peak_a > 25.1) != is_known


def test_a_safe_mode_is_the_default_once_the_site_has_set_it_aside():
    depot = charging(charger(config={"safe_a": 6}))
    depot.bridge.crash()
    depot.run(400)
    assert (depot.amps(), depot.status["held_w"]) == (6, 6 * 690)


def test_an_earlier_operators_default_is_cleared():
    depot = Depot(charger())
    schedule = {"chargingRateUnit": "A", "chargingSchedulePeriod": [{"startPeriod": 0, "limit": 32}]}
    old = {"chargingProfileId": 77, "stackLevel": 3, "chargingProfilePurpose": "TxDefaultProfile"}
    depot.chargers["cp1"].profiles.install(
        0, old | {"chargingProfileKind": "Relative", "chargingSchedule": schedule}, None
    )
    depot.bridge.lose_store()
    depot.bridge.start()
    depot.run(10)
    depot.bridge.crash()
    depot.plug_in()
    depot.run(5)
    assert depot.amps() == 0


@pytest.mark.parametrize("first", range(0, 45, 15))
def test_through_random_faults_no_fuse_is_overloaded_and_every_charge_is_recorded_once(first):
    assert sum(run_bridge_trial(seed)["charges recorded"] for seed in range(first, first + 15)) > 30


def lowered_when_sent(self, amps, *terms, send=Limit.send):
    is_raise = send(self, amps, *terms)
    self.state.amps = amps
    return is_raise


def lowered_when_accepted(self, amps, ends_ms, now_ms, accept=Limit.accept):
    accept(self, amps, ends_ms, now_ms)
    self.state.amps = amps


@pytest.mark.parametrize(
    ("owner", "name", "broken", "seed"),
    [
        (Limit, "send", lowered_when_sent, 0),
        (Limit, "accept", lowered_when_accepted, 89),
        (calls, "default_profile", lambda style, _, *rest, real=calls.default_profile: real(style, 32, *rest), 0),
        (calls, "lease_profile", lambda *a, real=calls.lease_profile, **k: real(*a, **k | {"lasts_s": 9999}), 17),
    ],
    ids=["not accepted", "not followed", "no default", "no end"],
)
def test_without_any_one_rule_a_fault_trial_overloads_a_fuse(monkeypatch, owner, name, broken, seed):
    """Each seed is the lowest that fails without its rule. When the trials change, search for the seeds again."""
    run_bridge_trial(seed)
    monkeypatch.setattr(owner, name, broken)
    with pytest.raises(ViolationError, match="over the fuse"):
        run_bridge_trial(seed)
