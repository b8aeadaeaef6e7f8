"""A charge from plug-in to the site's record of it, on simulated chargers with each quirk."""

import pytest

from sim_devices.faults.bridge_trial import QUIRKS
from tests.support.depot import VERSIONS, Depot, charger

both_versions = pytest.mark.parametrize("version", VERSIONS)


@both_versions
@pytest.mark.parametrize("quirk", [*QUIRKS, "reboots_on_measurands"])
def test_a_car_charges_without_stated_terms_within_the_fuse_and_is_recorded(version, quirk):
    config = {"quirks": {"profile": "relative"}} if quirk == "relative_only" else {}
    depot = Depot(
        charger(quirk, version=version, config=config, model="ABB Terra" if "reboots" in quirk else "Any one")
    )
    outlet = depot.chargers["cp1"].outlets[0]
    depot.plug_in()
    began_wh = outlet.register_wh * (quirk != "register_restarts")
    depot.run(330)
    assert (depot.amps(), round(depot.peak_a, 6), depot.status["alarms"]) == (25, 25, [])
    assert depot.report()["request"]["delivered_wh"] == pytest.approx(outlet.register_wh - began_wh, abs=150)
    depot.chargers["cp1"].unplug()
    depot.run(15)
    (row,) = depot.finished()
    assert (row.outcome, row.delivered_wh) == ("finished", pytest.approx(outlet.register_wh - began_wh, abs=2))
    assert (depot.status["held_w"], depot.chargers["cp1"].reboots) == (0, 0)


@both_versions
def test_two_connectors_are_two_devices_that_share_the_fuse(version):
    depot = Depot(charger(version=version, connectors=2), site={"policy": "paper"})
    for number in (1, 2):
        depot.plug_in(number=number, tag=f"driver-{number}", down_delay_ms=11_000)
        depot.run(40)
    assert min(depot.amps(number=1), depot.amps(number=2)) >= 6
    assert depot.peak_a == pytest.approx(25)
    assert depot.report("cp1-c2")["request"]["tag"] == "driver-2"


@both_versions
@pytest.mark.parametrize("quirks", [(), ("watts_only",), ("connector_zero",)])
def test_one_phase_cars_are_noticed_and_free_the_other_phases(version, quirks):
    orders = ([1, 2, 3], [2, 3, 1], [3, 1, 2])
    depot = Depot(*(charger(*quirks, version=version, max_a=16, config={"phases": p}) for p in orders), fuse_a=16)
    for id in depot.chargers:
        depot.plug_in(id, phases=1, up_delay_ms=3000, down_delay_ms=3000)
    depot.run(2400)
    assert [depot.amps(id) for id in depot.chargers] == [16, 16, 16]
    assert depot.peak_a == pytest.approx(16)


def test_two_one_phase_cars_soon_have_a_phase_each():
    depot = Depot(*(charger(config={"phases": p}) for p in ([1, 2, 3], [2, 3, 1])), site={"policy": "paper"})
    for id in depot.chargers:
        depot.plug_in(id, phases=1)
    depot.run(60)
    assert (depot.amps("cp1"), depot.amps("cp2"), round(depot.peak_a)) == (25, 25, 25)


def test_a_car_that_takes_up_more_phases_is_counted_on_them_again():
    depot = Depot(*(charger(config={"phases": p}) for p in ([1, 2, 3], [2, 3, 1])), site={"policy": "paper"})
    for id in depot.chargers:
        depot.plug_in(id, phases=1)
    depot.run(60)
    depot.chargers["cp1"].outlets[0].car_phases = 3
    depot.run(15)
    depot.peak_a = 0
    depot.run(120)
    assert "phases" not in depot.report()
    assert depot.peak_a <= 25 + 1e-6
    assert min(depot.amps("cp1"), depot.amps("cp2")) >= 6


def test_what_a_car_says_over_iso_15118_becomes_its_request():
    depot = Depot(charger(version="2.0.1"))
    depot.plug_in()
    depot.chargers["cp1"].state_needs(500, hours=2)
    depot.run(20)
    request = depot.report()["request"]
    assert (request["energy_wh"], request["due_ms"]) == (500, pytest.approx(7_190_000, abs=15_000))
    depot.run(460)
    assert (depot.amps(), depot.report()["request"]["remaining_wh"]) == (0, 0)


def test_an_operator_gives_a_charge_its_terms_and_they_outlast_a_restart():
    depot = Depot(charger())
    depot.plug_in()
    depot.run(30)
    assert depot.command("cp1", do="change", energy_wh=9000, due_ms=3_600_000)["ok"]
    assert "by itself" in depot.command("cp1", do="start")["reason"]
    depot.bridge.crash()
    depot.bridge.start()
    depot.run(30)
    request = depot.report()["request"]
    assert (request["energy_wh"], request["due_ms"]) == (9000, pytest.approx(3_570_000, abs=12_000))
    assert 9000 - request["remaining_wh"] == pytest.approx(depot.chargers["cp1"].outlets[0].register_wh - 1e6, abs=100)
    assert depot.command("cp1", do="cancel")["ok"]
    depot.run(2)
    assert depot.amps() == 0


@both_versions
def test_with_a_list_of_tags_only_those_charge(version):
    depot = Depot(*[charger("needs_remote_start", version=version)] * 3, fuse_a=100, ocpp={"tags": ["04A1B2"]})
    for id, tag in zip(depot.chargers, ("04a1b2", "stranger", ""), strict=True):
        depot.plug_in(id, tag=tag)
    depot.run(30)
    assert [depot.amps(id) for id in depot.chargers] == [32, 0, 0]
    assert depot.status["open"] == 1


@both_versions
@pytest.mark.parametrize("quirks", [(), ("unknown_transaction",), ("no_zone",)])
def test_charges_that_were_queued_offline_are_recorded_once_and_leave_the_open_charge_alone(version, quirks):
    depot = Depot(charger(*quirks, version=version))
    station, socket = depot.chargers["cp1"], depot.sockets["cp1"]
    depot.plug_in(tag="first")
    depot.run(60)
    socket.is_cut = True
    for tag in ("second", "third"):
        depot.run(40)
        station.unplug()
        depot.plug_in(tag=tag)
    depot.run(40)
    socket.is_cut, first_wh = False, station.outlets[0].register_wh - 1e6
    depot.run(70)
    assert [(row.tag, row.delivered_wh) for row in depot.finished()] == [
        ("first", pytest.approx(first_wh, abs=1)),
        ("second", 0),
    ]
    assert (depot.amps(), depot.report()["request"]["tag"]) == (25, "third")


def test_a_charge_that_ends_while_the_site_is_down_is_recorded_when_it_is_back():
    depot = Depot(charger())
    depot.plug_in(tag="late")
    depot.run(30)
    depot.site.crash()
    depot.chargers["cp1"].unplug()
    depot.run(20)
    depot.bridge.crash()
    depot.bridge.start()
    depot.site.start()
    depot.run(40)
    assert [row.tag for row in depot.finished()] == ["late"]


def test_a_charger_gets_few_profiles_while_nothing_changes_and_an_idle_one_none():
    depot = Depot(charger(), charger(version="2.0.1"), charger(), fuse_a=64)
    depot.plug_in("cp1")
    depot.plug_in("cp2")
    depot.run(100)
    before = [each.profiles.writes for each in depot.chargers.values()]
    for _ in range(180):
        depot.run(10)
        assert depot.amps("cp1") == depot.amps("cp2") == 32
    a_day = [48 * (each.profiles.writes - b) for each, b in zip(depot.chargers.values(), before, strict=True)]
    assert 0 < max(a_day) <= 600
    assert a_day[2] == 0


def test_a_standing_request_gives_each_car_its_terms():
    depot = Depot(charger(), site={"standing": [{"device": "cp1", "kwh": 30, "by": "17:00"}]})
    depot.plug_in()
    depot.run(15)
    request = depot.report()["request"]
    assert (request["energy_wh"], request["due_ms"]) == (30_000, pytest.approx(9 * 3_600_000, abs=30_000))


def test_chargers_between_two_phases_of_208_volts_fill_the_fuse_to_its_last_ampere():
    wired = charger(phases=2, volts=1000 / 4.8 / 2, max_a=16, config={"amps_per_kw": 4.8})
    depot = Depot(wired, wired, site={"volts": 120})
    for id in depot.chargers:
        depot.plug_in(id, phases=2)
    depot.run(60)
    assert sum(map(depot.amps, depot.chargers)) == 25


def test_a_one_phase_cars_draw_is_never_reported_as_spread_over_three_phases():
    """The site would take it off the meter's other phases, and give their room away."""
    depot, drawing = Depot(charger()), []
    depot.plug_in(phases=1)
    for _ in range(40):
        depot.run(1)
        drawing += [depot.report().get("phases")] * bool(depot.report().get("draw_w"))
    assert drawing and all(phases == [1] for phases in drawing)
