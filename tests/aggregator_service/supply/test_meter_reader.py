"""Payloads as they come, and figures that arrive apart."""

import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from aggregator_service.circuits.tree import Circuit
from aggregator_service.settings.meters import MeterSettings
from aggregator_service.supply.meters.reader import TOTAL, MeterReader
from tests.support.builders import SiteDriver

PHASES = "{topic}/{1,2,3}"


def reader(has_fuses=True, **keys):
    return MeterReader(MeterSettings("m", 10, **keys), 230, has_fuses=has_fuses)


def say(meter, now_ms, messages, retained=False):
    """Returns each channel's value and instant."""
    for topic, payload in messages.items():
        data = payload if isinstance(payload, bytes) else str(payload).encode()
        meter.hear(topic, data, now_ms, retained=retained)
    return {sample.channel: (round(sample.value, 3), sample.at_ms) for sample in meter.take()}


@pytest.mark.parametrize(
    ("payload", "watts"),
    [
        ("00512", 512),
        ("512 W", 512),
        ('"512W"', 512),
        ("+1.2 kW\r\n", 1200),
        ("1,2\N{NO-BREAK SPACE}kW", 1200),
        ("0,512 kW", 512),
        ("\N{MINUS SIGN}1.234,5", -1234.5),
        ("1,234.5", 1234.5),
        ("1 234", 1234),
        ("1.234 kW", 1234),
        ("[100, 200, 300]", 600),
        (b"5\0", 5),
        ("512".encode("utf-16"), 512),
        ("512".encode("utf-8-sig"), 512),
    ],
)
def test_case_18_numbers_as_meters_write_them(payload, watts):
    meter = reader()
    assert (say(meter, 0, {"m": payload}), meter.fault) == ({TOTAL: (watts, 0)}, "")


@pytest.mark.parametrize(
    ("payload", "cause"),
    [
        ("", "no value; it is empty"),
        ("null", "no value"),
        ("NaN", "no value"),
        ("unavailable", "no value; it is 'unavailable'"),
        ("true", "not a number"),
        ("1e99", "not a plausible value"),
        ("1,234", "the comma in 1,234 may be decimal or stand for thousands"),
        ("100,200,300", "may be one number or several"),
        ("512 kWh", "the unit kWh is not W or kW"),
        ("[100, 200]", "a list of 2 is not one for each of the phases [1, 2, 3]"),
        ("[100, null, 300]", "no value; it is [100, null, 300]"),
        ('{"SML": {"P": 5}}', "not a number; it holds SML.P = 5"),
        ('{"P": 5', "it is not JSON"),
        ("1" * 70_000, "larger than"),
    ],
    ids=lambda text: text[:20],
)
def test_what_is_no_reading_is_named_once(payload, cause, caplog):
    meter = reader()
    assert say(meter, 0, {"m": payload}) == say(meter, 1000, {"m": payload}) == {}
    assert meter.fault.startswith("meter main: cannot read m: ")
    assert cause in meter.fault
    assert caplog.messages == [meter.fault]
    assert (say(meter, 2000, {"m": 7}), meter.fault) == ({TOTAL: (7, 2000)}, "")


@given(st.binary() | st.text("0123456789.,-+e' kW").map(str.encode), st.sampled_from(["", "a.0", ".x"]))
def test_any_payload_gives_a_reading_or_a_fault(payload, field):
    meter = reader(field=field)
    assert bool(say(meter, 0, {"m": payload})) != bool(meter.fault)


def test_a_wrong_field_is_shown_beside_those_that_exist():
    meter = reader(field="ENERGY.Power")
    say(meter, 0, {"m": '{"SML": {"1.7.0": 512}}'})
    assert meter.fault == "meter main: cannot read m: ENERGY.Power: not there; it holds SML.1.7.0 = 512"
    assert say(reader(field="SML.1.7.0"), 0, {"m": '{"SML": {"1.7.0": 512}}'}) == {TOTAL: (512, 0)}


@pytest.mark.parametrize(("power", "other_ma"), [(None, [10_000] * 3), (("0", "1", "2"), [10_000, 0, 0])])
def test_case_18_export_in_a_list_relieves_no_other_phase(power, other_ma):
    site = SiteDriver(circuits=(Circuit("main", 25),), meters=(MeterSettings("m", 10, power=power),))
    site.site.receive("m", b"[2300, -2300, 0]", 0)
    site.tick(0)
    assert list(site.site.supply.other_ma) == other_ma
    assert say(reader(has_fuses=False), 0, {"m": "[2300, -2300, 0]"}) == {TOTAL: (0, 0)}


@pytest.mark.parametrize("payload", ["[100, 200]", "600"])
def test_a_list_that_falls_short_gives_no_total(payload):
    meter = reader(power="{0,1,2}", changes_only=True)
    say(meter, 0, {"m": "[1, 2, 3]"})
    assert TOTAL not in say(meter, 1000, {"m": payload})
    assert "cannot read m" in meter.fault


@pytest.mark.parametrize(
    ("watts", "amps", "counted"), [(2300, 9, 10), (2300, -12, 12), (0, 4, 4), (-20, 4, 4), (-2300, 11, -10)]
)
def test_direction_comes_from_power_unless_that_is_too_small_to_tell(watts, amps, counted):
    meter = reader(phases=(2,), power="P", current="I")
    assert say(meter, 0, {"m": json.dumps({"P": watts, "I": amps})}) == {TOTAL: (watts, 0), 2: (counted, 0)}


def test_a_short_message_renews_only_the_total_and_takes_off_no_old_export():
    meter = reader(kind="amsreader")
    assert say(meter, 0, {"m": '{"P": 0, "PO": 900, "I1": 1, "I2": 1, "I3": 2}'})[TOTAL] == (-900, 0)
    assert (say(meter, 2000, {"m": '{"P": 300}'}), meter.fault) == ({TOTAL: (300, 2000)}, "")


def test_other_news_on_a_working_meters_topic_is_no_fault_and_ends_no_export():
    meter, health = reader(has_fuses=False, kind="amsreader"), '{"up": 60, "rssi": -50}'
    say(meter, 0, {"m": '{"P": 0, "PO": 900}'})
    assert (say(meter, 1000, {"m": health}), meter.fault) == ({}, "")
    assert say(meter, 2000, {"m": '{"P": 0}'}) == {TOTAL: (-900, 2000)}
    say(meter, 4000, {"m": '{"P": 300}'})
    assert say(meter, 6000, {"m": '{"P": 0}'}) == {TOTAL: (0, 6000)}
    say(meter, 70_000, {"m": health})
    assert "cannot read m" in meter.fault


@pytest.mark.parametrize("changes_only", [False, True])
def test_a_stale_export_never_lowers_a_reading(changes_only):
    meter = reader(total="{topic}/in", total_export="{topic}/out", changes_only=changes_only)
    assert say(meter, 0, {"m/out": 2000}) == {}
    assert say(meter, 5, {"m/in": 0}) == {TOTAL: (-2000, 5 if changes_only else 0)}
    assert say(meter, 100, {"m/in": 500}) == {TOTAL: (500, 100)}


def test_a_sum_waits_for_a_complete_set_and_is_as_old_as_its_oldest_part():
    meter = reader(power=PHASES)
    assert TOTAL not in say(meter, 0, {"m/1": 100, "m/2": 200})
    assert say(meter, 3000, {"m/3": 300})[TOTAL] == (600, 0)
    assert TOTAL not in say(meter, 10_000, {"m/2": 0, "m/3": 0})  # the message of phase 1 is lost
    assert say(meter, 20_000, {"m/1": 1, "m/2": 2, "m/3": 3})[TOTAL] == (6, 20_000)
    assert TOTAL not in say(meter, 30_000, {"m/1": 1})


def test_a_phase_waits_for_its_current_rather_than_count_an_old_one():
    meter = reader(phases=(1,), power="{topic}/p", current="{topic}/i")
    say(meter, 0, {"m/p": 3680, "m/i": 16})
    assert 1 not in say(meter, 10_000, {"m/p": 230})
    assert say(meter, 10_010, {"m/i": 1.5})[1] == (1.5, 10_000)


def test_a_phase_that_never_changes_stays_valid_while_the_source_lives():
    meter = reader(power=PHASES, changes_only=True)
    say(meter, 0, {"m/1": 230, "m/2": 460, "m/3": 0})
    later = say(meter, 5_000_000, {"m/1": 690})
    assert later == {TOTAL: (1150, 5_000_000), 1: (3, 5_000_000), 2: (2, 4_990_000), 3: (0, 4_990_000)}
    say(meter, 5_010_000, {"m/2": "unavailable"})
    assert say(meter, 5_100_000, {"m/1": 0}).keys() == {1, 3}


@pytest.mark.parametrize(("changes_only", "total"), [(True, (700, 9000)), (False, None)])
def test_retained_parts_stand_in_only_for_a_live_source_that_tells_only_changes(changes_only, total):
    meter = reader(power=PHASES, export="{topic}/out{1,2,3}", changes_only=changes_only)
    assert say(meter, 0, {"m/1": 100, "m/2": 200, "m/3": 300, "m/out3": 900}, retained=True) == {}
    assert "only a retained message" in meter.fault
    assert say(meter, 9000, {"m/1": 200}).get(TOTAL) == total


def test_a_sign_of_life_vouches_for_what_was_heard_on_this_connection():
    meter = reader(changes_only=True, alive="{topic}/clock")
    assert say(meter, 0, {"m": 400, "m/clock": "12:00"}, retained=True) == {}
    assert say(meter, 15_000, {"m/clock": "12:01"}) == {TOTAL: (400, 5000)}
    meter.forget()
    assert say(meter, 60_000, {"m/clock": "12:02"}) == {}


def test_a_meter_that_is_never_heard_says_so(caplog):
    site = SiteDriver(meters=(MeterSettings("m", 10, kind="shelly-pro-3em"),))
    fault = "meter main: nothing has been heard on m/status/em:0"
    assert site.tick(0)["sites/x/supply"]["meters"][0]["fault"] == fault
    site.tick(30_000)
    site.tick(60_000)
    assert caplog.messages.count(fault) == 1


@pytest.mark.parametrize("has_fuses", [False, True])
def test_missing_phases_are_a_fault_only_where_there_are_fuses(has_fuses):
    meter = reader(has_fuses, kind="evcc")
    for now_ms in range(0, 150_000, 30_000):
        say(meter, now_ms, {"m/site/grid/power": 500})
        meter.review(now_ms)
    assert ("phase 1 has no fresh reading on m/site/grid/powers/1" in meter.fault, bool(meter.fault)) == (
        has_fuses,
    ) * 2
