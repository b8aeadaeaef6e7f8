"""Reading and writing scenario files, and the errors that a bad file gives."""

import json

import pytest
from hypothesis import given

from sim_devices.scenarios.scenario import load_scenario, parse_scenario, scenario_text
from tests.support.builders import request, scenario, scenario_data, scenarios


@given(scenarios())
def test_a_saved_scenario_loads_unchanged(original):
    assert parse_scenario(json.loads(scenario_text(original))) == original


@pytest.mark.parametrize(
    ("data", "complaint"),
    [
        (scenario_data(request(energy_kwh=-1)), "requests[0].energy_kwh: expected a number > 0"),
        (scenario_data(request(energy_kwh=float("nan"))), "requests[0].energy_kwh"),
        (scenario_data(request(modes_kw=[])), "requests[0].modes_kw"),
        (scenario_data(request(deadline=0)), "requests[0].deadline: 0 must be after the arrival"),
        (scenario_data(request(arrival=4, deadline=5)), "requests[0].arrival"),
        (scenario_data(request(site="q")), "requests[0].site: unknown site 'q'"),
        (scenario_data(request(), request()), "requests[1].id: 'a' appears twice"),
        (scenario_data(request(mobil=True)), "requests[0].mobil: unknown key; did you mean 'mobile'?"),
        (scenario_data(sites=[{"id": "x", "cap_kw": [1, 2]}], routes=[]), "sites[0].cap_kw: 2 values for 4 slots"),
        (scenario_data(sites=[{"id": "x", "cap_kw": 1}]), "routes[0].to: unknown site 'y'"),
        (scenario_data(slots=10**12), "slots: expected a whole number <="),
        (scenario_data(start="noon"), "start: 'noon' is not an ISO 8601 time"),
        (scenario_data(format=2), "format: this release reads format 1"),
        ([], "expected an object"),
        ('{"format": 1,\n "slots" 3}', "line 2, column 10"),
        ('{"slots": 1, "slots": 2}', "'slots' appears twice"),
        ("[" * 100_000, "recursion"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_a_bad_scenario_exits_2_names_the_field_and_writes_nothing(cli, tmp_path, data, complaint):
    (tmp_path / "bad.json").write_text(data if isinstance(data, str) else json.dumps(data))
    error = cli("simulate", "bad.json", "--schedule", "out.csv", status=2).stderr
    assert error.startswith("gridhop: bad.json: ")
    assert complaint in error
    assert not (tmp_path / "out.csv").exists()


def test_an_unknown_key_gives_only_a_warning(caplog):
    assert scenario(request(colour="red")) == scenario(request())
    assert "requests[0].colour: unknown key" in caplog.text


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_a_scenario_opens_in_any_unicode_encoding(tmp_path, encoding):
    original = scenario(request("bil-æ"))
    (tmp_path / "s.json").write_bytes(scenario_text(original).replace("\n", "\r\n").encode(encoding))
    assert load_scenario(tmp_path / "s.json") == original
