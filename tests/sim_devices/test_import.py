from tests.support.tools import reference


def test_caltech_keeps_every_record(cli):
    path = reference("data/acn-caltech-2020.json")
    result = cli("import", path, "--fold", "--sites", 5, "--cap-kw", 350, "-o", "day.json", "--json")
    assert result.items() >= {"read": 2475, "imported": 2475, "skipped": {}, "sites": 5}.items()
    assert round(result["energy_kwh"], 1) == 20_382.2
    assert cli("simulate", "day.json", "--json")["requests"] == 2475
