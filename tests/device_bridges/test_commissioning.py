"""The charger test behind `gridhop bridge test`, on good and on faulty simulated chargers."""

import pytest

from tests.support.depot import VERSIONS, Depot, charger


def findings(depot):
    depot.run(20)
    while (answer := depot.command("cp1", do="test", id="t"))["running"]:
        assert depot.network.now_ms < 400_000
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
        ("no_resume", "resume", False, "safe_a"),
        ("no_readings", "car", None, "quirks.measurands"),
    ],
)
def test_a_failed_step_says_what_to_change(quirk, step, holds, advice):
    last, (verdict, text) = findings(with_car(quirk, max_a=16)).popitem()
    assert (last, verdict) == (step, holds)
    assert advice in text


def test_a_profile_that_does_not_run_out_fails():
    depot = with_car("own_clock")
    depot.run(20)
    while len(depot.command("cp1", do="test", id="t")["findings"]) < 4:
        pass
    depot.run(2)
    depot.chargers["cp1"].profiles.limit_a = lambda *_: (6, 1)
    holds, text = findings(depot)["expiry"]
    assert (holds, 'quirks.profile = "duration"' in text) == (False, True)


def test_without_a_car_the_test_asks_for_one():
    assert findings(Depot(charger())) == {
        "car": (None, "No car is charging. Plug a car in, and show a card if the charger needs one.")
    }
