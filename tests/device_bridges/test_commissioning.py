"""The charger test behind `gridhop bridge test`, on good and on faulty simulated chargers."""

import pytest

from tests.support.depot import VERSIONS, Depot, charger


def findings(depot, each=lambda _answer: None, **options):
    depot.run(20)
    while (answer := depot.command("cp1", do="test", id="t", **options))["running"]:
        assert depot.network.now_ms < 1_500_000
        each(answer)
    return {finding["step"]: (finding["holds"], finding["text"]) for finding in answer["findings"]}


def with_car(*quirks, **options):
    depot = Depot(charger(*quirks, **options))
    depot.plug_in(up_delay_ms=5000, down_delay_ms=8000)
    return depot


@pytest.mark.parametrize("version", VERSIONS)
@pytest.mark.parametrize("quirks", [(), ("one_period",), ("watts_only",), ("triggered_readings",)])
def test_a_good_charger_passes_within_its_grant_and_then_charges_on(version, quirks):
    depot = with_car(*quirks, version=version)
    steps = findings(depot)
    assert {step: holds for step, (holds, _) in steps.items()} == dict.fromkeys(
        ("car", "limit", "pause", "resume", "expiry"), True
    )
    depot.run(20)
    assert (depot.amps(), round(depot.peak_a)) == (25, 25)


@pytest.mark.parametrize(
    ("quirk", "step", "holds", "advice"),
    [
        ("refuses_profiles", "limit", False, 'quirks.unit = "W"'),
        ("ignores_profiles", "limit", False, "The car still draws 16.0 A, not 6 A"),
        ("no_readings", "car", None, "quirks.measurands"),
    ],
)
def test_a_failed_step_says_what_to_change(quirk, step, holds, advice):
    last, (verdict, text) = findings(with_car(quirk, max_a=16)).popitem()
    assert (last, verdict) == (step, holds)
    assert advice in text


def test_a_profile_that_does_not_run_out_fails_and_the_car_keeps_its_grant():
    depot = with_car("own_clock")
    depot.run(20)
    while len(depot.command("cp1", do="test", id="t")["findings"]) < 4:
        pass
    depot.run(2)
    depot.chargers["cp1"].profiles.limit_a = lambda *_: (6, 1)
    holds, text = findings(depot)["expiry"]
    assert (holds, 'quirks.profile = "duration"' in text) == (False, True)
    assert (depot.amps(), depot.status["alarms"]) == (6, [])


def test_without_a_car_the_test_asks_for_one():
    assert findings(Depot(charger())) == {
        "car": (None, "No car is charging. Plug a car in, and show a card if the charger needs one.")
    }


@pytest.mark.parametrize("quirk", ["stops_at_zero", "ignores_profiles"])
def test_the_car_charges_after_a_test_that_a_charger_takes_badly(quirk):
    depot = with_car(quirk, max_a=16)
    findings(depot)
    assert depot.amps() > 12


@pytest.mark.parametrize("wakes", [True, False])
def test_a_car_that_does_not_resume_gets_a_new_transaction_or_else_the_tester_is_told(wakes):
    depot = with_car("no_resume", max_a=16)
    outlet = depot.chargers["cp1"].outlets[0]

    def wake_on_a_stop(_answer):
        if wakes and depot.chargers["cp1"].calls["RemoteStopTransaction"]:
            outlet.is_stuck = False

    steps = findings(depot, wake_on_a_stop)
    assert (steps["resume"][0], "safe_a" in steps["resume"][1]) == (False, True)
    assert (depot.amps() > 12, "Unplug it" in steps["car"][1]) == (wakes, not wakes)


@pytest.mark.parametrize("last_words", [{"cancel": True}, {"patience_ms": 15_000}])
def test_the_car_charges_again_when_the_caller_leaves_during_the_pause(last_words):
    depot = with_car()
    depot.run(20)
    while depot.amps():
        depot.command("cp1", do="test", id="t")
    depot.command("cp1", do="test", id="t", **last_words)
    depot.run(10 if "cancel" in last_words else 25)
    answer = depot.command("cp1", do="test", id="t")
    assert (depot.amps(), answer["running"], "interrupted" in answer["findings"][-1]["text"]) == (25, False, True)


def test_a_randomised_delay_is_named_and_waited_for():
    depot = with_car(start_delay_s=200)
    steps = findings(depot)
    assert ("randomised delay" in steps["delay"][1], steps["resume"][0], steps["expiry"][0]) == (True, True, True)
    assert depot.amps() > 12


def cut_power_when_asked(depot):
    """Plays the electrician, and the server that turns the charger away."""
    bridge, simulated, socket = depot.bridge.bridge, depot.chargers["cp1"], depot.sockets["cp1"]

    def each(answer):
        if "switch the charger's power off" in answer["prompt"] and not simulated.reboots:
            depot.run(15)
            simulated.reboot()
        socket.is_cut = bool(simulated.reboots) and bridge.keeps_out(bridge.chargers["cp1"], depot.network.now_ms)

    return each


@pytest.mark.parametrize(
    ("version", "quirks", "holds"), [("2.0.1", (), True), ("1.6", ("unlimited_after_offline_reboot",), False)]
)
def test_a_power_cut_shows_whether_the_limit_is_kept_and_overloads_nothing(version, quirks, holds):
    depot = Depot(charger(*quirks, version=version, max_a=16), charger(max_a=16), fuse_a=32)
    depot.plug_in()
    depot.plug_in("cp2")
    assert findings(depot, cut_power_when_asked(depot), power_cut=True)["power"][0] is holds
    assert (depot.amps() > 12, round(depot.peak_a)) == (True, 32)


def test_no_power_cut_is_tried_where_the_site_has_no_room_for_the_full_current():
    depot = with_car("unlimited_after_offline_reboot")
    holds, text = findings(depot, cut_power_when_asked(depot), power_cut=True)["power"]
    assert (holds, "might then give 32 A" in text, round(depot.peak_a)) == (None, True, 25)
