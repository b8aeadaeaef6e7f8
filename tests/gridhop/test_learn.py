"""`gridhop site learn`: from an export, through a real broker, into a running site and its store."""

import json
import time
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from aggregator_service.protocol.messages import Command, decode, encode
from gridhop.past_visits import pages, past_visits
from sim_devices.scenarios.scenario import parse_scenario
from tests.support.builders import report
from tests.support.secured import Secured

OSLO = ZoneInfo("Europe/Oslo")


def document(*requests, start="2025-03-28T00:00", sites=("a",)):
    usual = {"site": "a", "deadline": 60, "energy_kwh": 10, "modes_kw": [3, 11]}
    rows = [{"id": f"r{n}", "arrival": 42} | usual | request for n, request in enumerate(requests)]
    rows = [{key: value for key, value in row.items() if value is not None} for row in rows]
    sites = [{"id": id, "cap_kw": 20} for id in sites]
    return {"format": 1, "slot_minutes": 60, "slots": 9000, "start": start, "sites": sites, "requests": rows}


def visits(*requests, **more):
    return past_visits(parse_scenario(document(*requests, **more)), None, OSLO)


def test_a_running_site_knows_a_cards_habit_from_an_export_also_after_a_restart(cli, spawn, stack, tmp_path):
    def with_tariff(text):
        return 'timezone = "UTC"\n' + text.replace("# tariff.price_per_kwh", "tariff.price_per_kwh")

    rows, now = ["Plugged in,Unplugged,Energy (kWh),Card"], datetime.now(UTC)
    for days in range(1, 101):
        for card, hours, kwh in (("anna", 9, 12), ("bert", 2, 5), ("", 3, 6)):
            came = now - timedelta(days)
            rows.append(f"{came:%Y-%m-%d %H:%M},{came + timedelta(hours=hours):%Y-%m-%d %H:%M},{kwh},{card}")
    (tmp_path / "export.csv").write_text("\n".join(rows))
    assert "gridhop site learn SITE past.json" in cli("import", "export.csv", "-o", "past.json").stdout
    running = Secured("nats", tmp_path, spawn, stack, with_tariff)
    running.start_broker()
    watcher = running.probe("operator", "sites/depot/#")
    site = running.spawn("serve", "--site", "depot")

    def assumed(seq):
        request = {"id": f"r{seq}", "modes_w": [11_000], "tag": "anna"}
        plans, car = running.probe("operator", "sites/depot/plan"), running.probe("sim-001", "devices/sim-001/#")
        car.ask("sites/depot/report/sim-001", report(seq, request=request), "devices/sim-001/grant/depot")
        return plans.wait("sites/depot/plan", lambda plan: plan["assumed"])["assumed"]["sim-001"]

    assert not assumed(1)["is_habit"]
    assert cli("site", "learn", "depot", "past.json").stdout.strip() == "Sent 300 charges and 2 cards to depot."
    watcher.wait("sites/depot/plan", lambda plan: plan["assumed"].get("sim-001", {}).get("is_habit"))
    site.terminate()
    site.wait()
    running.spawn("serve", "--site", "depot")
    habit = assumed(2)
    assert (habit["is_habit"], habit["may_wait"], habit["energy_wh"]) == (True, True, 12_000)
    assert habit["leaves_s"] - time.time() == pytest.approx(9 * 3600, abs=1800)
    running.spawn("serve", "--site", "mall")
    running.probe("operator", "sites/mall/status").wait("sites/mall/status", lambda status: status["online"])
    assert "neither chargers nor a tariff" in cli("site", "learn", "mall", "past.json", status=2).stderr


def test_real_departures_and_energies_are_not_sent_as_statements():
    silent = {"deadline": None, "energy_kwh": None, "departure": 50, "full_kwh": 4}
    sent = visits({}, {"departure": 60}, {"departure": 60, "full_kwh": 10}, silent)
    assert [(v.stay_h, v.kwh, v.top_kw) for v in sent] == [(18, 10, 11)] * 3 + [(8, 4, 11)]
    assert {(v.stated_h, v.stated_kwh) for v in sent} == {(0, 0)}


def test_what_drivers_typed_is_sent_beside_what_happened():
    silent = {"deadline": None, "energy_kwh": None, "departure": 50, "full_kwh": 4}
    sent = visits({"departure": 50, "full_kwh": 4}, {"departure": 60, "full_kwh": 30}, {"departure": 60}, silent)
    expected = [(8, 4, 18, 10), (18, 10, 18, 10), (18, 10, 0, 0), (8, 4, 0, 0)]
    assert [(v.stay_h, v.kwh, v.stated_h, v.stated_kwh) for v in sent] == expected


@pytest.mark.parametrize(
    ("offset", "hours"), [("", [18, 18]), ("+01:00", [18, 19]), ("Z", [19, 20]), ("-07:00", [18, 18])]
)
def test_arrivals_are_on_the_sites_clock_across_the_change_to_summer_time(offset, hours):
    sent = visits({"arrival": 18}, {"arrival": 90, "deadline": 99}, start=f"2025-03-28T00:00{offset}")
    midnight_h = datetime(2025, 3, 28, tzinfo=UTC).timestamp() / 3600
    assert [visit.arrived_h - midnight_h for visit in sent] == [hours[0], 72 + hours[1]]


def test_the_latest_five_thousand_charges_go_in_commands_that_a_site_accepts():
    sent = visits(*({"arrival": n, "deadline": n + 1, "tag": "卡" * (n % 65)} for n in reversed(range(5100))))
    assert (len(sent), sent[-1].arrived_h - sent[0].arrived_h, sent[0].tag) == (5000, 4999, "卡" * 35)
    commands = [decode(encode({"do": "learn", "visits": page, "ref": "f" * 48}), Command) for page in pages(sent)]
    assert [visit for command in commands for visit in command.visits] == sent


@pytest.mark.parametrize(
    ("scenario", "flags", "reason"),
    [
        (document({}, start=None), [], "past.json: start: missing"),
        (document({"arrival": 3}, {"arrival": 24}), [], "without --fold"),
        (document({}, sites=("a", "b")), [], "choose one with --from-site: a, b"),
        (document({}, sites=("a", "b")), ["--from-site", "c"], "unknown site 'c'"),
        (document({}, sites=("a", "b")), ["--from-site", "b"], "has no charges"),
    ],
)
def test_a_scenario_that_cannot_be_learnt_from_is_refused(cli, tmp_path, scenario, flags, reason):
    cli("init")
    (tmp_path / "past.json").write_text(json.dumps(scenario))
    assert reason in " ".join(cli("site", "learn", "depot", "past.json", *flags, status=2).stderr.split())
