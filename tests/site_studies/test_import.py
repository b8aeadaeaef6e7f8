import gzip
import json
from datetime import datetime, time, timedelta

import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from aggregator_service.errors import InputError
from sim_devices.scenarios.scenario import load_scenario
from site_studies.importers.build import BuildOptions, build_scenario
from site_studies.importers.read import read_records
from site_studies.importers.records import ReadOptions
from tests.support.tools import REPOSITORY, reference

EXAMPLE = REPOSITORY / "examples" / "records.csv"
HEADER = "Start,End,kWh\n"
ROW = "2025-03-14 19:05,2025-03-15 07:35,12.5\n"
STAY = ("2025-03-14 19:05", 12.5, 12.5)  # arrival, hours, kWh


@pytest.fixture
def read(tmp_path):
    def reading(content, **options):
        (tmp_path / "f").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_records(tmp_path / "f", ReadOptions(**options))

    return reading


def stays(reading):
    return [(f"{r.arrival:%Y-%m-%d %H:%M}", round(r.stay_s / 3600, 3), round(r.energy_kwh, 6)) for r in reading.records]


@pytest.mark.parametrize(
    "content",
    [
        "Report for March\nPrinted 2025-04-01\n\n" + HEADER + ROW + "\n,,\n",
        "sep=;\nBeginn;Ende;Energie (kWh)\n14.03.2025 19:05;15.03.25 07:35;12,5",
        "Ladebeginn\tLadeende\tVerbrauch [Wh]\n14. März 2025, 19:05 Uhr\t15. März 2025, 07:35 Uhr\t12.500\n".encode(
            "cp1252"
        ),
        'Arrival|Departure|Energy\n"Fri, Mar 14, 2025 7:05 PM"|3/15/2025 7:35:00 a.m.|12.5 kWh\n'.encode("utf-16"),
        'Start Date,Start Time,End Date,End Time,EnergyWh\n14-Mar-25,19:05,15-Mar-25,7:35,"12,500"\n',
        "Date,From,To,Usage\n2025/03/14,19.05,07.35,12500\n",
        "Start,Duration (hh:mm:ss),Charging duration,Energy\n(local),,,(kWh)\n20250314T190500,12:30:00,1:00:00,12.5\n",
        "start,duration_minutes,MWh\n1741979100,750,0.0125\n",
        "Start,End,kWh\n45730.795138889,45731.315972222,1.25e1\n",
        "Charge start,Charge end,Plug-in,Plug-out,Price/kWh,Requested kWh,Total kWh\n"
        + "2025-03-14 20:00," * 2
        + ROW.replace("12.5", "0.3,40,12.5"),
        "Start,End,kWh,Start time zone\n2025-03-15T01:05:00Z,2025-03-15T13:35:00.000+00:00,12.5,MDT\n",
        gzip.compress((HEADER + ROW).encode("utf-8-sig")),
        '{"start": "2025-03-14T19:05", "end": "2025-03-15T07:35", "energy": {"kwh": 12.5}}\n',
    ],
    ids=range(13),
)
def test_the_same_stay_however_it_is_written(read, content):
    reading = read(content)
    assert (stays(reading), +reading.skipped) == ([STAY], {})


def acn(count):
    times = {"connectionTime": "Sat, 15 Mar 2025 02:05:00 GMT", "disconnectTime": "Sat, 15 Mar 2025 14:35:00 GMT"}
    rest = {
        "doneChargingTime": None,
        "timezone": "America/Los_Angeles",
        "userInputs": [{"kWhRequested": 60, "minutesAvailable": 9}],
    }
    return [{**times, "kWhDelivered": 12.5, "siteID": "2", "spaceID": f"CA-{n}", **rest} for n in range(count)]


def test_acn_data_whole_as_a_bare_list_and_cut_off_anywhere(read):
    text = json.dumps({"_meta": {"site": "x"}, "_items": acn(3)}, indent=1)
    assert stays(read(text)) == stays(read(json.dumps(acn(3)))) == [STAY] * 3
    assert read(text).columns.keys() == {"arrival", "departure", "energy", "site"}
    assert read(text, stated=True).records[0].stated_kwh == 60
    third = text.rindex('{\n   "conn')
    assert (stays(cut := read(text[:third])), +cut.skipped) == ([STAY] * 2, {})
    for end in range(third + 1, text.rindex("}\n ]")):
        assert (stays(cut := read(text[:end])), cut.skipped) == ([STAY] * 2, {"incomplete record": 1})
    with pytest.raises(InputError, match=r"line \d+, column \d+: not JSON"):
        read(text.replace('"CA-1"', "CA-1"))
    assert {record.site for record in read(text, sites=3).records} == {"CA-0", "CA-1", "CA-2"}


def test_a_workbook_with_a_cover_sheet_and_a_sheet_for_each_month(read, tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Charging report"])
    for _ in range(2):
        sheet = book.create_sheet()
        sheet.append(["Site report"])
        sheet.append(["Start date", "Start time", "Duration", "kWh"])
        sheet.append([datetime(2025, 3, 14), time(19, 5), timedelta(hours=12.5), 12.5])
    book.save(tmp_path / "b.xlsx")
    assert stays(read((tmp_path / "b.xlsx").read_bytes())) == [STAY] * 2


@pytest.mark.parametrize(
    ("name", "encoding"), [("Køge Süd", "cp1252"), ("Северная стоянка", "cp1251"), ("Køge", "utf-8")]
)
def test_a_sites_name_survives_its_encoding_and_its_spellings(read, name, encoding):
    rows = "".join(f"{spelling},{ROW}" for spelling in (name, name, f"{name.upper()}."))
    assert {record.site for record in read(f"Site,{HEADER}{rows}".encode(encoding)).records} == {name}


def test_every_row_is_imported_or_counted(read):
    faults = {
        "no departure time": "2025-03-14 19:05,NA,1",
        "unreadable arrival time": "Total,,99",
        "impossible year": "1970-01-01 00:00,2025-03-15 07:35,1",
        "impossible date": "2025-02-30 19:05,2025-03-15 07:35,1",
        "departure before arrival": "2025-03-14 19:05,2025-03-14 07:35,1",
        "stay of over 60 days": "2025-03-14 19:05,2025-08-14 07:35,1",
        "repeated header": HEADER.strip(),
        **{
            reason: ROW.strip().replace("12.5", cell)
            for reason, cell in {
                "no energy figure": "", "unreadable energy": "1.2.3", "negative energy": "-1",
                "no energy delivered": "0", "more than 2,000 kWh": "99999", "more cells than the header": "12,5",
            }.items()
        },
        "incomplete record": "2025-03-14 19:05,2025-0",
    }  # fmt: skip
    reading = read(HEADER + ROW * 5 + "\n".join(faults.values()))
    assert (stays(reading), reading.skipped) == ([STAY] * 5, dict.fromkeys(faults, 1))


def test_daylight_saving_changes_the_length_of_a_night(cli, tmp_path):
    (tmp_path / "f.csv").write_text(
        HEADER + "2025-03-29 22:00,2025-03-30 06:00,9\n2025-10-26 02:40,2025-10-26 02:10,1\n"
    )
    cli("import", "f.csv", "-o", "s.json", "--timezone", "Europe/Oslo", "--slot-minutes", 10)
    scenario = load_scenario(tmp_path / "s.json")
    assert [request.deadline - request.arrival for request in scenario.requests] == [42, 3]
    assert scenario.start == "2025-03-29T00:00:00+01:00"


def nights(spell):
    days = [datetime(2025, 2, 20, 20) + timedelta(days=n) for n in range(30)]
    return HEADER + "".join(f"{spell(day)},{spell(day + timedelta(hours=11))},5\n" for day in days)


def test_dates_that_a_spreadsheet_swapped_are_put_right_with_a_notice(read):
    right = read(nights(lambda t: f"{t:%Y-%m-%d %H:%M}"))
    swapped = read(nights(lambda t: f"{t:%Y-%d-%m %H:%M}" if t.day <= 12 else f"{t:%Y-%m-%d %H:%M}"))
    assert stays(swapped) == stays(right)
    assert ["swapped" in " ".join(reading.notices) for reading in (right, swapped)] == [False, True]


def test_a_year_without_its_century_is_put_right_with_a_notice(read):
    reading = read(HEADER + ROW.replace("2025", "0025"))
    assert (stays(reading), "20xx" in " ".join(reading.notices)) == ([STAY], True)


SCATTERED = HEADER + "".join(
    f"2025-{m:02}-03 08:00,2025-{m:02}-03 09:00,{n + 1}\n" for m in range(1, 12) for n in range(2)
)


@pytest.mark.parametrize(
    ("content", "flag", "settled"),
    [
        (HEADER + "01/02/2025 08:00,01/02/2025 09:00,5\n", "--date-order", {"date_order": "mdy"}),
        (
            HEADER + "13/02/2025 08:00,13/02/2025 09:00,5\n02/14/2025 08:00,02/14/2025 09:00,5\n",
            "--date-order",
            {"date_order": "dmy"},
        ),
        (SCATTERED, "--swapped-dates", {"swapped_dates": False}),
        (HEADER + ROW.replace("12.5", "12500"), "--energy-unit", {"energy_unit": "wh"}),
        ("Start,End,Energy\n" + ROW.replace("12.5", "500"), "--energy-unit", {"energy_unit": "kwh"}),
        ("Start,End,AC kWh,DC kWh\n" + ROW.replace("12.5", "1,2"), "--map energy", {"columns": {"energy": "dc kwh"}}),
        ("a,b,c,d\n" + ROW.replace("12.5", "1.5,12.5"), "--map energy", {"columns": {"energy": "d"}}),
        (
            "Start,End,kWh,TZ\n" + ROW.replace("12.5", "1,IST"),
            "--timezone",
            {"zone": datetime.now().astimezone().tzinfo},
        ),
    ],
    ids=range(8),
)
def test_what_is_in_doubt_is_refused_with_the_flag_that_settles_it(read, content, flag, settled):
    with pytest.raises(InputError, match=flag):
        read(content)
    assert read(content, **settled).records


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "no records"),
        (HEADER.encode(), "0 records"),
        (b"\x89PNG\0\0\0\rIHDR" + bytes(range(256)), "not a text file"),
        (b"PK\x03\x04junk", "not a readable xlsx"),
        (b"\x1f\x8bjunk", "damaged"),
        ((HEADER + ROW + '"' + ROW * 3).encode(), "line 3: a quotation mark is not closed"),
        (b"Start,End,kWh\n2025-03-14,2025-03-15,4\n", "no time of day"),
    ],
    ids=range(7),
)
def test_a_hopeless_file_exits_2_with_its_cause_and_writes_nothing(cli, tmp_path, content, cause):
    (tmp_path / "f").write_bytes(content)
    assert cause in cli("import", "f", "-o", "s.json", status=2).stderr
    assert not (tmp_path / "s.json").exists()


@settings(max_examples=300)
@given(
    st.lists(
        st.tuples(st.integers(0, 700), st.integers(0, 9), st.text('0123456789-:.,;"\n TZ+e/', max_size=6)), max_size=5
    )
)
def test_a_damaged_file_never_crashes_the_reader(tmp_path, edits):
    text = EXAMPLE.read_text()
    for at, length, patch in edits:
        text = text[:at] + patch + text[at + length :]
    (tmp_path / "f").write_text(text)
    try:
        reading = read_records(tmp_path / "f", ReadOptions())
        assert len(build_scenario(reading, BuildOptions()).requests) == len(reading.records)
    except InputError as error:
        assert str(error)


def test_folding_sites_and_the_sweep(cli, tmp_path):
    result = cli("import", EXAMPLE, "-o", "s.json", "--fold", "--sites", 3, "--leave", "--json")
    assert result["columns"] == {
        "arrival": "Plugged in",
        "departure": "Unplugged",
        "energy": "Energy (kWh)",
        "site": "Charger",
    }
    scenario = load_scenario(tmp_path / "s.json")
    assert [(r.arrival, r.deadline, r.departure) for r in scenario.requests[:3]] == [
        (15, 32, 32),
        (16, 25, 25),
        (36, 62, 62),
    ]
    sweep = cli("compare", "s.json", "--share", 0.95, "--policy", "paper", "-o", "r.html", "--json")["sweep"]
    cap_kw = sweep["policies"]["paper"]["smallest_cap_kw"]

    def on_time(cap_kw):
        cli("import", EXAMPLE, "-o", "c.json", "--fold", "--sites", 3, "--leave", "--cap-kw", cap_kw)
        figures = cli("simulate", "c.json", "--policy", "paper", "--json")
        return 1 - figures["late_kwh"] / figures["energy_kwh"]

    assert on_time(cap_kw) >= 0.95 > on_time(cap_kw * 0.95)
    assert "How small a supply" in (tmp_path / "r.html").read_text()


@pytest.mark.parametrize(
    ("name", "count", "imported", "energy_kwh", "last"),
    [
        ("acn-caltech-2020.json", 2475, 2475, 20_382.2, "2020-12-31"),
        ("norway-apartments.csv", 6878, 6844, 87_107.6, "2020-01-31"),
        ("boulder-first-4000.csv", 4000, 3701, 27_367.6, "2018-09-12"),
        ("dundee-2018.csv", 1250, 1181, 10_590.0, "2018-03-02"),
    ],
)
def test_published_records(cli, name, count, imported, energy_kwh, last):
    result = cli(
        "import", reference(f"data/{name}"), "--fold", "--sites", 5, "--cap-kw", 350, "-o", "day.json", "--json"
    )
    assert (result["read"], result["imported"], round(result["energy_kwh"], 1)) == (count, imported, energy_kwh)
    assert f"to {last}" in " ".join(result["notices"])
    assert cli("simulate", "day.json", "--json", "--policy", "paper")["requests"] == imported
