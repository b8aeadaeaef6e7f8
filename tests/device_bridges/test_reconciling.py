"""Whatever a charger says or leaves unsaid, its true current stays within the fuse and its car is served or named."""

import json

import pytest

from device_bridges.ocpp.charger_clock import Moment
from device_bridges.ocpp.charges import Charge, Charges, start_key
from sim_devices.chargers.traits import Mischief
from sim_devices.physics.car import Car, CarTraits
from tests.support.depot import VERSIONS, Depot, charger

both_versions = pytest.mark.parametrize("version", VERSIONS)


def depot_of(*chargers, **options):
    options = {"site": {"policy": "equal-share"}} | options
    depot = Depot(*chargers, **options)
    depot.run(7)
    return depot


def set_cap(depot, amps, seconds):
    depot.site.site.supply.order(amps * 690)
    depot.run(seconds)


def the_only_record(depot):
    """Unplug the first car, and check that its bill is the rise of the register."""
    station = depot.chargers["cp1"]
    station.unplug()
    depot.run(14)
    (row,) = depot.finished()
    assert row.delivered_wh == int(station.outlets[0].register_wh - 1e6) > 0
    assert not station.broken_rules
    return row


@pytest.mark.parametrize(
    ("quirk", "version"), [("refuses_profiles", "1.6"), ("refuses_profiles", "2.0.1"), ("easee_cloud", "1.6")]
)
def test_chargers_that_take_no_limits_are_started_and_stopped_as_they_fit(quirk, version):
    depot = depot_of(*[charger(quirk, "needs_remote_start", version=version, max_a=16)] * 2)
    depot.plug_in("cp1")
    depot.run(10)
    depot.plug_in("cp2")
    depot.run(20)
    assert sorted(map(depot.amps, depot.chargers)) == [0, 16]
    set_cap(depot, 10, 35)
    assert (depot.amps("cp1"), depot.amps("cp2")) == (0, 0)
    depot.chargers["cp2"].unplug()
    set_cap(depot, 25, 15)
    assert (depot.amps("cp1"), round(depot.peak_a), depot.chargers["cp1"].profiles.writes) == (16, 16, 0)
    depot.chargers["cp1"].unplug()
    depot.run(14)
    billed = [row.delivered_wh for row in depot.finished() if row.device == "cp1"]
    assert billed == [int(depot.chargers["cp1"].outlets[0].register_wh - 1e6)]


def test_a_charger_that_is_sent_no_limits_is_named_when_its_full_current_never_fits():
    depot = depot_of(charger("easee_cloud", "needs_remote_start"))
    depot.plug_in()
    depot.run(140)
    assert (depot.peak_a, depot.chargers["cp1"].calls["SetChargingProfile"]) == (0, 0)
    assert "cp1 takes no limits" in depot.report()["fault"]


def test_an_empty_charger_that_takes_no_limits_stops_no_other_car():
    depot = depot_of(charger("refuses_profiles"), charger())
    depot.plug_in("cp2")
    depot.run(5)
    assert depot.amps("cp2") == 25


@both_versions
@pytest.mark.parametrize("quirks", [(), ("level_zero_only",)])
def test_an_earlier_controllers_default_does_not_outrank_the_bridges(version, quirks):
    depot = depot_of(charger("foreign_default", *quirks, version=version))
    set_cap(depot, 0, 5)
    depot.plug_in()
    depot.run(10)
    assert (depot.peak_a, depot.chargers["cp1"].broken_rules) == (0, {})


@both_versions
def test_a_car_that_draws_without_a_transaction_is_brought_under_a_limit(version):
    depot = depot_of(charger("free_charging", version=version), charger())
    depot.plug_in("cp2")
    depot.plug_in("cp1")
    depot.run(70)
    depot.peak_a = 0
    depot.run(40)
    assert min(depot.amps("cp1"), depot.amps("cp2")) >= 6 and depot.peak_a <= 25.01
    assert depot.report()["state"] == "charging"


def test_two_cars_without_transactions_share_a_limit_for_their_whole_charger():
    depot = depot_of(charger("free_charging", connectors=2))
    depot.plug_in(number=1)
    depot.plug_in(number=2)
    depot.run(70)
    depot.peak_a = 0
    depot.run(30)
    assert min(depot.amps(number=1), depot.amps(number=2)) >= 6 and depot.peak_a <= 25.01


def test_a_draw_that_nothing_stops_is_named_and_leaves_the_rest_to_other_cars():
    depot = depot_of(charger("free_charging", "refuses_max_profile"), charger())
    depot.plug_in("cp2")
    depot.plug_in("cp1", takes_w=16 * 690)
    depot.run(20)
    depot.peak_a = 0
    depot.run(60)
    assert (depot.amps("cp1"), depot.amps("cp2"), round(depot.peak_a)) == (16, 6, 22)
    assert "cp1 charges without a transaction" in depot.report()["fault"]
    depot.chargers["cp1"].unplug()
    depot.run(30)
    assert depot.amps("cp2") == 25


@pytest.mark.parametrize(
    ("quirk", "version"),
    [
        ("dc", "2.0.1"),
        ("late_boot", "1.6"),
        ("loses_first_start", "1.6"),
        ("loses_first_start", "2.0.1"),
        ("rejects_early_start", "1.6"),
        ("session_readings", "1.6"),
        ("session_readings", "2.0.1"),
        ("stop_equals_start", "1.6"),
    ],
)
def test_a_car_charges_within_the_fuse_and_is_billed_what_it_drew(quirk, version):
    depot = depot_of(charger(quirk, "needs_remote_start", version=version))
    depot.plug_in()
    depot.run(65)
    assert (depot.amps(), round(depot.peak_a), depot.status["alarms"]) == (25, 25, [])
    set_cap(depot, 0, 12)
    the_only_record(depot)


def test_a_charger_that_redials_when_called_before_it_boots_is_given_longer():
    depot = depot_of(charger("late_boot", boot_delay_ms=15_000), charger())
    depot.plug_in("cp2")
    depot.run(40)
    assert depot.amps("cp2") == 25
    depot.plug_in("cp1")
    depot.run(20)
    assert depot.amps("cp1") >= 6 and depot.peak_a <= 25.01


@pytest.mark.parametrize("plug", [1, 2])
def test_the_unused_plug_of_a_connector_frees_no_power(plug):
    depot = depot_of(charger("two_plugs", version="2.0.1"), charger())
    depot.plug_in("cp2")
    depot.chargers["cp1"].plug_in(Car(CarTraits()), plug=plug)
    depot.run(20)
    depot.bridge.crash()
    depot.bridge.start()
    depot.run(35)
    assert min(depot.amps("cp1"), depot.amps("cp2")) >= 6 and depot.peak_a <= 25.01
    assert not depot.chargers["cp1"].broken_rules


def test_a_car_never_falls_below_its_safe_current_unless_the_operator_stops_it():
    depot = depot_of(charger("no_resume", config={"safe_a": 6}), charger(), site={"policy": "paper"})
    depot.plug_in("cp2")
    depot.run(5)
    depot.plug_in("cp1")
    depot.run(5)
    depot.command("cp1", do="change", energy_wh=30)
    depot.run(50)
    assert (depot.report()["request"]["remaining_wh"], depot.amps("cp1"), depot.status["alarms"]) == (0, 6, [])
    depot.command("cp1", do="stop")
    depot.run(2)
    assert (depot.amps("cp1"), depot.report()["state"], round(depot.peak_a)) == (0, "stopped", 25)


@both_versions
def test_a_transaction_that_ends_at_zero_is_started_again_as_one_charge_of_its_card(version):
    depot = depot_of(charger("stops_at_zero", version=version), ocpp={"tags": ["ANNA"]})
    depot.plug_in(tag="ANNA")
    depot.run(15)
    set_cap(depot, 0, 35)
    assert depot.chargers["cp1"].outlets[0].transaction is None
    depot.bridge.crash()
    depot.bridge.start()
    set_cap(depot, 25, 20)
    assert depot.amps() == 25
    assert the_only_record(depot).tag == "ANNA"


def test_a_charge_that_its_driver_has_ended_is_not_started_again():
    depot = depot_of(charger())
    depot.plug_in()
    depot.run(15)
    depot.chargers["cp1"].stop(depot.chargers["cp1"].outlets[0], "Local")
    depot.run(30)
    assert (depot.amps(), len(depot.finished()), depot.status["alarms"]) == (0, 1, [])


def test_a_car_that_cannot_be_started_raises_an_alarm_within_three_minutes():
    depot = depot_of(charger("needs_remote_start", mischief=Mischief("ignore", "RemoteStartTransaction")))
    depot.plug_in()
    depot.run(150)
    assert "cp1 has a car plugged in, and does not start" in depot.report()["fault"]
    assert 3 <= depot.chargers["cp1"].calls["RemoteStartTransaction"] <= 7


def test_a_car_whose_status_was_lost_is_found():
    depot = depot_of(charger("needs_remote_start"))
    depot.plug_in()
    depot.chargers["cp1"].uplink.disconnect()
    depot.chargers["cp1"].uplink.is_online = True
    depot.run(20)
    assert depot.amps() == 0
    depot.run(110)
    assert depot.amps() == 25


def test_a_wrong_status_does_not_free_the_power_of_a_car_that_draws():
    depot = depot_of(charger("no_triggers"), charger())
    depot.plug_in("cp1")
    depot.plug_in("cp2")
    depot.run(20)
    status = [2, "x", "StatusNotification", {"connectorId": 1, "status": "Available"}]
    depot.bridge.bridge.chargers["cp1"].hear(json.dumps(status), depot.network.now_ms)
    depot.run(50)
    assert depot.amps("cp1") >= 6 and depot.peak_a <= 25.01


def test_a_charger_without_readings_that_goes_on_charging_at_zero_is_stopped():
    depot = depot_of(charger("ignores_profiles", "no_readings", max_a=16))
    depot.plug_in()
    depot.run(10)
    set_cap(depot, 0, 50)
    assert depot.amps() == 0 and "cp1 ignores its limits" in depot.report()["fault"]


def test_a_charger_that_rejects_its_limits_is_stopped_if_need_be_and_holds_nothing_once_empty():
    depot = depot_of(charger("rejects_after_fault"), charger())
    depot.plug_in("cp1")
    depot.run(10)
    depot.chargers["cp1"].fault()
    depot.chargers["cp1"].clear_fault()
    set_cap(depot, 10, 30)
    assert depot.amps("cp1") == 0
    depot.chargers["cp1"].unplug()
    depot.plug_in("cp2")
    set_cap(depot, 25, 15)
    assert (depot.amps("cp2"), depot.status["alarms"]) == (25, [])


@both_versions
@pytest.mark.parametrize("number", [0, 1])
def test_a_fault_of_an_empty_charger_is_reported_with_its_error(version, number):
    depot = depot_of(charger(version=version))
    depot.chargers["cp1"].fault("GroundFailure", number, "RCD")
    depot.run(2)
    assert (depot.report()["state"], depot.report()["error"]) == ("faulted", "GroundFailure, RCD")
    assert "cp1 reports a fault: GroundFailure" in depot.report()["fault"]
    depot.chargers["cp1"].clear_fault(number)
    depot.run(2)
    assert (depot.report()["state"], "fault" in depot.report()) == ("free", False)


@pytest.mark.parametrize(
    ("registers_wh", "stop_wh"),
    [([0, 90, 180], 240_270), ([0, 90, 240_100, 180], 180), ([5000, 5090, 9000, 5180], -1), ([240_000, 90, 180], 180)],
    ids=["stop of another register", "reading of another register", "spike", "start of another register"],
)
def test_no_more_is_billed_than_the_charger_can_have_delivered(registers_wh, stop_wh):
    charge = Charge("c", "1", 0, top_w=11_040)
    for number, register_wh in enumerate(registers_wh):
        charge.count(register_wh, Moment(30 * number, 30 * number))
    charge.stop(stop_wh, Moment(120, 120))
    assert charge.delivered_wh == 180


def test_no_stored_start_holds_a_cards_tag():
    facts = "2027-01-15T07:00:06Z 500.0 CLEO"
    charges = Charges(starts={facts: "7"})
    assert charges.hash_starts() and charges.starts == {start_key(facts): "7"} and not charges.hash_starts()
    depot = depot_of(charger())
    depot.plug_in(tag="CLEO")
    depot.run(12)
    the_only_record(depot)
    assert "CLEO" not in repr(depot.bridge.bridge.chargers["cp1"].connectors[1].state)
