"""Shelly and Tasmota relays behind the bridge, with the relay's own timer as the lease."""

import pytest

from tests.support.depot import Depot, charger

both_kinds = pytest.mark.parametrize("kind", ["shelly", "tasmota"])
HOUR_MS = 3_600_000


def heater(kind, *chargers, **options):
    entry = {"id": "heater", "site": "yard", "kind": kind, "topic": "boiler", "kw": 3, "phases": [1]}
    depot = Depot(*chargers, relays=[entry], **options)
    return depot, depot.relays["heater"]


def start(depot, energy_wh=6000):
    assert depot.command("heater", do="start", energy_wh=energy_wh, due_ms=3 * HOUR_MS)["ok"]
    depot.run(5)


@both_kinds
def test_a_relay_stays_on_until_its_own_meter_has_counted_the_energy(kind):
    depot, relay = heater(kind)
    start(depot, 250)
    depot.run(330)
    assert (relay.is_on, relay.switchings, depot.status["held_w"], depot.status["alarms"]) == (False, 2, 0, [])
    assert 250 <= relay.total_wh - 12_345 <= 275
    assert [(row.outcome, row.delivered_wh) for row in depot.finished()] == [("finished", 250)]


def test_a_relay_is_set_to_start_off_and_to_spare_its_flash():
    shelly, tasmota = (heater(kind)[1] for kind in ("shelly", "tasmota"))
    assert (shelly.initial_state, tasmota.power_on_state, tasmota.saves_state, tasmota.pulse_time) == (
        "off",
        0,
        False,
        160,
    )


@both_kinds
def test_without_the_bridge_the_relays_timer_ends_the_lease_and_afterwards_the_request_goes_on(kind):
    depot, relay = heater(kind)
    start(depot)
    depot.run(100)
    depot.bridge.crash()
    depot.run(61)
    assert (relay.is_on, depot.status["held_w"]) == (False, 3000)
    depot.bridge.start()
    depot.run(15)
    assert relay.is_on
    assert 50 < 6000 - depot.report("heater")["request"]["remaining_wh"] < 200


@both_kinds
def test_a_relays_power_is_not_given_away_until_it_is_known_to_be_off(kind):
    depot, relay = heater(kind, charger(), fuse_a=16, site={"essential": ["cp1"]})
    start(depot)
    depot.network.deaf.add("heater")
    depot.plug_in()
    depot.run(220)
    assert (relay.is_on, depot.amps(), round(depot.peak_a)) == (False, 16, 16)
    assert "does not answer" in depot.report("heater")["fault"]


@both_kinds
def test_a_relay_without_a_working_timer_is_kept_off(kind):
    entry = {"id": "heater", "site": "yard", "kind": kind, "topic": "boiler", "kw": 3}
    depot = Depot(relays=[entry])
    relay = depot.relays["heater"]
    relay.has_timer, relay.pulse_time = False, 0
    start(depot)
    depot.run(120)
    assert (relay.is_on, relay.switchings <= 4) == (False, True)
    assert "timer" in depot.report("heater")["fault"]


def test_a_shelly_whose_renewal_does_not_restart_the_timer_is_named():
    depot, relay = heater("shelly")
    relay.restarts_timer = False
    start(depot)
    depot.run(30)
    assert "does not restart its timer" in depot.report("heater")["fault"]


@both_kinds
def test_a_relay_that_is_switched_on_by_hand_is_switched_off_again(kind):
    depot, relay = heater(kind)
    relay.switch(is_on=True)
    depot.run(5)
    assert (relay.is_on, relay.switchings) == (False, 2)


@both_kinds
def test_a_standing_request_starts_by_itself_once(kind):
    depot, relay = heater(kind, site={"standing": [{"device": "heater", "kwh": 6, "by": "11:00"}]})
    depot.run(10)
    assert (relay.is_on, depot.report("heater")["request"]["id"]) == (True, "standing-20270115-1100")
    depot.command("heater", do="cancel")
    depot.site.crash()
    depot.site.start()
    depot.run(70)
    assert not relay.is_on
    depot.site.date_s += 3 * 3600
    depot.run(10)
    assert (relay.is_on, depot.report("heater")["request"]["id"]) == (True, "standing-20270116-1100")


@pytest.mark.parametrize(
    ("kind", "cause", "tries"), [("shelly", "overpower", 1), ("tasmota", "switching itself off", 3)]
)
def test_a_relay_that_trips_is_kept_off_for_longer_each_time_until_it_is_resumed(kind, cause, tries):
    depot, relay = heater(kind)
    relay.trips_above_w = 2500
    start(depot)
    depot.run(45)
    assert (relay.switchings, depot.status["alarms"]) == (2 * tries, ["device_fault"])
    depot.bridge.crash()
    depot.bridge.start()
    depot.run(200)
    assert (relay.switchings, depot.status["held_w"]) == (2 * tries, 0)
    assert cause in depot.report("heater")["fault"]
    depot.run(100)
    assert relay.switchings == 2 * tries + 2
    assert "after 10 minutes" in depot.report("heater")["fault"]
    relay.trips_above_w = 3500
    assert depot.command("heater", do="resume")["ok"]
    depot.run(15)
    assert (relay.is_on, depot.status["alarms"]) == (True, [])


def test_a_relay_that_reports_an_error_while_on_is_switched_off_and_recovers_by_itself():
    depot, relay = heater("shelly")
    start(depot)
    relay.errors = ("overtemp",)
    depot.run(15)
    assert (relay.is_on, "overtemp" in depot.report("heater")["fault"]) == (False, True)
    depot.run(380)
    assert (relay.is_on, depot.status["alarms"]) == (True, [])


def test_a_socket_of_a_strip_with_one_sensor_gains_only_its_own_energy():
    depot, relay = heater("tasmota", site={"cap_kw": 4}, fuse_a=32)
    relay.other_sockets_w = 2000
    depot.bridge.crash()
    depot.bridge.start()
    depot.run(2)
    start(depot)
    depot.run(55)
    depot.network.publish("test", "gridhop/v1/sites/yard/command/op", b'{"do": "set_cap", "cap_w": 0}')
    depot.run(15)
    delivered_wh = 6000 - depot.report("heater")["request"]["remaining_wh"]
    depot.run(60)
    assert (relay.is_on, depot.report("heater").get("draw_w")) == (False, None)
    assert 44 <= delivered_wh == 6000 - depot.report("heater")["request"]["remaining_wh"] <= 52


def test_a_register_that_rises_while_the_relay_is_off_adds_no_energy():
    depot, relay = heater("shelly", site={"cap_kw": 1})
    start(depot)
    depot.run(15)
    relay.total_wh += 500
    depot.run(25)
    assert depot.report("heater")["request"]["remaining_wh"] == 6000
