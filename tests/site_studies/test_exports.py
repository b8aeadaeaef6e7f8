"""Exports in the layouts of real products, with invented records; and the kinds of layout that they stand for."""

import json
import statistics
from datetime import datetime, timedelta
from pathlib import Path

import pytest

from aggregator_service.errors import InputError
from sim_devices.scenarios.scenario import load_scenario
from site_studies.importers.read import read_records
from site_studies.importers.records import ReadOptions
from tests.support.tools import reference

EXPORTS = Path(__file__).parent / "exports"
EXPECTED = json.loads((EXPORTS / "expected.json").read_text())
READINGS_WH = (956_665, 1_603_025, 921_025, 1_580_120, 1_520_400)
STAYS = [(0, 8.5, 18.42), (0.75, 7.2, 27.11), (10, 13.1, 41.3), (25, 3.4, 9.76), (72, 9.1, 22.9), (83, 12.4, 35.64)]


@pytest.mark.parametrize("name", EXPECTED)
def test_each_export_is_read_rightly_with_no_flags(name):
    records = read_records(EXPORTS / name, ReadOptions()).records
    found = {
        "rows_imported": len(records),
        "energy_kwh": pytest.approx(sum(record.energy_kwh for record in records), abs=0.02),
        "first_arrival": min(record.arrival for record in records).isoformat(timespec="seconds"),
        "last_departure": max(r.arrival + timedelta(seconds=r.stay_s) for r in records).isoformat(timespec="seconds"),
        "sites": len({record.site for record in records}),
        "site_names": sorted({record.site for record in records}),
        "median_stay_minutes": round(statistics.median(record.stay_s for record in records) / 60),
        "highest_average_kw": round(max(record.average_kw for record in records), 1),
    }
    keys = found.keys() & EXPECTED[name].keys()
    assert {key: EXPECTED[name][key] for key in keys} == {key: found[key] for key in keys}


def table(header, *rows, newest_first=False):
    """Each of `rows` is a format, for each of the stays."""
    lines, register = [], 1500.25
    for number, (at, hours, kwh) in enumerate(STAYS):
        start = datetime(2025, 6, 13, 7, 41) + timedelta(hours=at)
        charging = timedelta(minutes=round(kwh * 6))
        values = {"n": number, "a": start, "d": start + timedelta(hours=hours), "done": start + charging, "kwh": kwh}
        values |= {
            "stay": timedelta(hours=hours),
            "charging": charging,
            "cost": round(kwh * 0.31, 2),
            "minutes": round(hours * 60),
        }
        values |= {
            "m0": round(register, 2),
            "m1": round(register := register + kwh, 2),
            "unix": round(start.timestamp() // 3600 * 3600 + start.minute * 60),
        }
        lines += [(values["d" if "{d" in row else "a"], row.format(**values)) for row in rows]
    return "\n".join([header, *(line for _, line in sorted(lines, reverse=newest_first))]) + "\n"


@pytest.fixture
def read(tmp_path):
    def reading(text, **options):
        (tmp_path / "f").write_text(text)
        return read_records(tmp_path / "f", ReadOptions(**options))

    return reading


LAYOUTS = {
    "no known word": table("Alku,Loppu,Määrä", "{a},{d},{kwh}"),
    "two that bracket a duration": table("Kesto,X,Y,Z,Energy", "{minutes},{a},{done},{d},{kwh}"),
    "equal to two readings": table("Od,Do,Cena,Stav 1,Stav 2,Odber", "{a},{d},{cost},{m0},{m1},{kwh}"),
    "only two readings": table("Od,Do,Stav 1,Stav 2", "{a},{d},{m0},{m1}"),
    "readings named as energy": table("Start,End,Start kWh,End kWh", "{a},{d},{m0},{m1}"),
    "one instant twice": table("Start timestamp,Start,End,kWh", "{unix},{a},{d},{kwh}"),
    "charging time beside an unnamed end": table("Start,Valmis,Duration,kWh", "{a},{d},{charging},{kwh}"),
    "a connected time": table(
        "Date,Start time,Connected time,End time,kWh", "{a:%Y-%m-%d},{a:%H:%M},{stay},{d:%H:%M},{kwh}"
    ),
    "plain beats qualified": table("Start,Booked end,End,Roaming energy,Energy", "{a},{done},{d},{cost},{kwh}"),
    "an invoice is no departure": table("Start,Invoiced,Total duration,kWh", "{a},{done},{stay},{kwh}"),
    "events": table("Time,Event,Transaction,Meter (kWh)", "{a},Start,T{n},{m0}", "{d},Stop,T{n},{m1}"),
    "events, newest first": table(
        "When,Type,Card,kWh", "{a},started,C{n},0", "{d},ended,C{n},{kwh}", newest_first=True
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_content_decides_where_words_fail(read, layout):
    records = sorted(read(LAYOUTS[layout]).records, key=lambda record: record.arrival)
    assert [(round(r.stay_s / 3600, 3), round(r.energy_kwh, 3)) for r in records] == [stay[1:] for stay in STAYS]


@pytest.mark.parametrize(
    ("text", "columns", "advice", "settled"),
    [
        (table("Start,X,Y,Duration,kWh", "{a},{done},{d},{charging},{kwh}"), {}, "--map departure", {"departure": "Y"}),
        (LAYOUTS["only two readings"], {"energy": "Stav 2"}, "energy=Stav 2-Stav 1", {"energy": "Stav 2-Stav 1"}),
        (table("Start,Kesto,kWh", "{a},{stay},{kwh}"), {}, "--map duration", {"duration": "Kesto"}),
        (LAYOUTS["no known word"], {"arrival": "Loppu", "departure": "Alku"}, "implausible", {"arrival": "Alku"}),
        (table("Alku,Loppu,A,B", "{a},{d},{cost},{kwh}"), {}, "--map energy", {"energy": "B"}),
    ],
    ids=range(5),
)
def test_a_refusals_advice_works(read, text, columns, advice, settled):
    with pytest.raises(InputError, match=advice):
        read(text, columns=columns)
    records = sorted(read(text, columns=settled).records, key=lambda record: record.arrival)
    assert [(round(r.stay_s / 3600, 3), r.energy_kwh) for r in records] == [s[1:] for s in STAYS]


@pytest.mark.parametrize("name", ["Charging time", "Kesto"])
def test_a_duration_that_is_mapped_as_the_departure_is_no_time_of_day(read, name):
    reading = read(table(f"Start,{name},kWh", "{a},{charging},{kwh}"), columns={"departure": name})
    assert [record.stay_s for record in reading.records] == [round(kwh * 6) * 60 for *_, kwh in STAYS]


def test_a_hardware_address_is_no_site_whatever_its_name(read):
    assert {
        record.site for record in read(table("Address,Start,End,kWh", "00:1a:2b:3c:4d:0{n},{a},{d},{kwh}")).records
    } == {""}


def test_gridhops_own_export_comes_back_with_tags_and_what_was_asked(cli, tmp_path):
    header = "site,device,name,request,outcome,energy_wh,delivered_wh,remaining_wh,asked,deadline,ended,tag,cost"
    times = "2025-06-13T08:00:00+00:00,2025-06-13T18:00:00+00:00,2025-06-13T12:00:00+00:00"
    (tmp_path / "f.csv").write_text(f"{header}\nyard,cp1,,r1,cancelled,30000,12000,18000,{times},'=anna,3.6\n")
    found = []
    for flags in ([], ["--stated"]):
        cli("import", "f.csv", "-o", "s.json", *flags)
        (r,) = load_scenario(tmp_path / "s.json").requests
        found.append((r.site, r.tag, r.energy_kwh, r.deadline, r.full_kwh, r.departure))
    assert found == [("yard", "=anna", 12, 24, None, None), ("yard", "=anna", 30, 36, 12, 24)]
    assert (
        "no column holds what drivers typed"
        in cli("import", EXPORTS / "evcc-api.json", "-o", "s.json", "--stated", status=2).stderr
    )


def test_what_caltechs_drivers_typed(cli):
    real, typed = (
        cli("import", reference("data/sessions-caltech-2019-09.csv"), "-o", "s.json", "--json", *flags)
        for flags in ([], ["--stated"])
    )
    assert real["columns"] == {"arrival": "arrival", "departure": "departure", "energy": "delivered_kwh"}
    assert "716 cars ask for what their drivers typed" in " ".join(typed["notices"])


def test_readings_on_both_sides_of_a_million_share_their_thousands_mark(tmp_path):
    rows = [f'2025-06-1{n} 08:00,2025-06-1{n} 17:00,"{wh:,}","{wh + 27_115:,}"' for n, wh in enumerate(READINGS_WH)]
    (tmp_path / "r.csv").write_text("\n".join(["start,stop,start_value,stop_value", *rows]))
    records = read_records(tmp_path / "r.csv", ReadOptions()).records
    assert [record.energy_kwh for record in records] == pytest.approx([27.115] * len(READINGS_WH))
