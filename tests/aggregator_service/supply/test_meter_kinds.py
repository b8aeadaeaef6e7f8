"""Each kind, with messages as its documents or its source describe them."""

import json

import msgspec
import pytest

from aggregator_service.errors import InputError
from aggregator_service.settings.documents import to_record
from aggregator_service.settings.meter_layout import Poll, kinds
from aggregator_service.settings.meters import MeterSettings
from aggregator_service.supply.meters.reader import MeterReader

# Phase 1 imports at a poor power factor, phase 2 exports, and phase 3 imports.
WATTS, AMPS = (2300, -1150, 460), (11, 5, 2)
WITH_CURRENTS, WITHOUT = {0: 1610, 1: 11, 2: -5, 3: 2}, {0: 1610, 1: 10, 2: -5, 3: 2}


def each(name, values, marks="123"):
    return {name.replace("?", mark): value for mark, value in zip(marks, values, strict=True)}


def under(prefix, values):
    return {prefix + name: value for name, value in values.items()}


SHELLY = each("?_act_power", WATTS, "abc") | each("?_current", AMPS, "abc") | {"n_current": None}
CLAMPS = [{"act_power": watts, "current": amps} for watts, amps in zip(WATTS, AMPS, strict=True)]
DSMR = (
    {"electricity_currently_delivered": "1.610", "electricity_currently_returned": "0.000"}
    | each("phase_currently_delivered_l?", ("2.300", "0.000", "0.460"))
    | each("phase_currently_returned_l?", ("0.000", "1.150", "0.000"))
    | each("phase_power_current_l?", AMPS)
)
AMS = {"P": 1610, "PO": 0} | each("I?", AMPS)
AMS_PHASES = AMS | each("P?", (2300, 0, 460)) | each("PO?", (0, 1150, 0))
AMS_RAW = each("import/l?", (2300, 0, 460)) | each("export/l?", (0, 1150, 0)) | each("l?/current", AMPS)
CASES = [
    ("shelly-pro-3em", "m", {"m/status/em:0": SHELLY}, WITH_CURRENTS),
    ("shelly-pro-3em", "m/status/em:0", {"m/gridhop/rpc": {"id": 1, "result": SHELLY}}, WITH_CURRENTS),
    ("shelly-pro-3em-monophase", "m", each("m/status/em1:?", CLAMPS, "012"), WITH_CURRENTS),
    ("shelly-pro-3em-monophase", "m", {"m/gridhop/rpc": {"result": each("em1:?", CLAMPS, "012")}}, WITH_CURRENTS),
    (
        "shelly-3em",
        "shellies/m",
        under("shellies/m/emeter/", each("?/power", WATTS, "012") | each("?/current", AMPS, "012")),
        WITH_CURRENTS,
    ),
    ("tasmota", "tele/m/SENSOR", {"tele/m/SENSOR": {"ENERGY": {"Power": 1610}}}, {0: 1610}),
    ("tasmota-sml", "m", {"stat/m/STATUS10": {"StatusSNS": {"SML": {"Power_curr": -40}}}}, {0: -40}),
    ("dsmr-reader", "dsmr/json", {"dsmr/json": DSMR}, WITH_CURRENTS),
    ("dsmr-reader-split", "dsmr", under("dsmr/reading/", DSMR), WITH_CURRENTS),
    ("amsreader", "m", {"m": {"id": "x", "data": AMS_PHASES}}, WITH_CURRENTS),
    ("amsreader", "m", {"m": AMS}, {0: 1610, 1: 11, 2: 5, 3: 2}),
    ("amsreader", "m", {"m/list1": {"data": {"P": 1610}}}, {0: 1610}),
    ("amsreader-raw", "m", under("m/meter/", AMS_RAW | {"export/active": 0, "import/active": 1610}), WITH_CURRENTS),
    ("home-assistant", "ha/sensor/grid", {"ha/sensor/grid/state": "1610.0"}, {0: 1610}),
    (
        "evcc",
        "evcc",
        under("evcc/site/grid/", {"power": 1610} | each("powers/?", WATTS) | each("currents/?", (11, -5, 2))),
        WITH_CURRENTS,
    ),
    ("victron", "N/c0", each("N/c0/system/0/Ac/Grid/L?/Power", [{"value": watts} for watts in WATTS]), WITHOUT),
]


def meter(**keys):
    return to_record({"worst_case_a": 25} | keys, MeterSettings, "meter")


def read(settings, messages):
    reader = MeterReader(settings, 230)
    for topic, payload in messages.items():
        assert topic in reader.topics
        reader.hear(topic, (payload if isinstance(payload, str) else json.dumps(payload)).encode(), 0)
    assert "cannot read" not in reader.fault
    return {sample.channel: sample.value for sample in reader.take()}


@pytest.mark.parametrize(("kind", "topic", "messages", "expected"), CASES)
def test_a_kind_needs_only_its_topic_and_a_worst_case(kind, topic, messages, expected):
    assert read(meter(kind=kind, topic=topic), messages) == pytest.approx(expected)


@pytest.mark.parametrize("kind", kinds())
def test_the_general_form_says_all_that_a_kind_does(kind):
    place = {"modbus": "127.0.0.1"} if "registers" in kinds()[kind] else {"topic": "m"}
    named, general = meter(kind=kind, **place), meter(**kinds()[kind], **place, includes_devices=True)
    assert (named.layout(), named.traits()) == (general.layout(), general.traits())
    assert named.traits().max_age_ms >= 3 * named.traits().period_ms
    assert "modbus" in place or kind in {case[0] for case in CASES}


def test_the_general_form_keeps_its_defaults():
    traits = msgspec.structs.astuple(meter(topic="m").traits())
    assert traits == (False, False, 10_000, 10_000, 60_000, None, False)


def test_a_kinds_keys_can_be_overridden():
    settings = meter(kind="tasmota-sml", topic="m", power=".L{1,2,3}", unit="kW", poll_seconds=20)
    assert read(settings, {"tele/m/SENSOR": {"": each("L?", (2.3, -1.15, 0.46))}}) == pytest.approx(WITHOUT)
    assert (settings.traits().period_ms, settings.traits().max_age_ms) == (20_000, 60_000)
    assert settings.layout().polls == (Poll("cmnd/m/Status", "10", "cmnd/m/#"),)


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({"phases": [2]}, {0: 2300, 2: 11}),
        ({"phases": [3, 1, 2]}, {0: 1610, 3: 11, 1: -5, 2: 2}),
        ({"invert": True}, {0: -1610, 1: -10, 2: 5, 3: -2}),
        ({"invert": [2]}, {0: 3910, 1: 11, 2: 5, 3: 2}),
    ],
)
def test_clamps_on_other_phases_or_reversed(keys, expected):
    assert read(meter(kind="shelly-pro-3em", topic="m", **keys), {"m/status/em:0": SHELLY}) == pytest.approx(expected)


def test_one_reversed_phase_spoils_the_meters_own_total():
    settings = meter(kind="dsmr-reader", topic="dsmr", invert=[2])
    assert read(settings, {"dsmr/json": DSMR}) == pytest.approx({0: 3910, 1: 11, 2: 5, 3: 2})


def test_a_topic_is_never_taken_for_notation():
    assert meter(kind="home-assistant", topic="{a,b} | {topic}").layout().topics == ["{a,b} | {topic}/state"]


@pytest.mark.parametrize(
    ("keys", "complaint"),
    [
        ({"kind": "Shelly Pro 3EM"}, "kind: unknown kind 'Shelly Pro 3EM'; did you mean 'shelly-pro-3em'?"),
        ({"curent": "I"}, "curent: unknown key; did you mean 'current'?"),
        ({"topic": ""}, "topic: set either `topic` or `modbus`"),
        ({"topic": "a\nuser b"}, "topic: expected one topic, without wildcards or '\\n'"),
        ({"topic": "a "}, "without a space at either end"),
        ({"topic": "gridhop", "total": "{topic}/v1/x"}, "total: expected one topic, outside gridhop/v1/"),
        ({"poll": [{"topic": "gridhop/v1/sites/y/status"}]}, "poll: expected one topic, outside"),
        ({"poll": [{"topic": "p", "subscription": "gridhop/#"}]}, "poll: expected a topic, or one that ends in /#"),
        ({"poll": [{"topic": "p", "subscription": "#"}]}, "poll: expected one topic"),
        ({"power": ["a", "b"]}, "power: expected one for each of the phases [1, 2, 3], got 2"),
        ({"export": "e{1,2,3}"}, "export: needs `power` too"),
        ({"invert": [1]}, "invert: to invert only some phases"),
        ({"invert": [4]}, "invert: expected true, or some of the phases"),
        ({"kind": "victron", "power": []}, "power: this kind has no total"),
        ({"kind": "sunspec"}, "modbus: sunspec needs the meter's address"),
        ({"kind": "sunspec", "modbus": "127.0.0.1"}, "topic: cannot be set together with `modbus`"),
        ({"topic": "", "kind": "sunspec", "modbus": "127.0.0.1:x"}, "modbus: expected a host"),
        ({"topic": "", "modbus": "127.0.0.1"}, "registers: set this key"),
        ({"topic": "", "modbus": "127.0.0.1", "registers": "input", "total": "3:flot32"}, "did you mean 'float32'?"),
        ({"broker": "mqtt://u:secret@broker.invalid"}, "broker: broker.invalid is beyond loopback, so it needs mqtts"),
        ({"broker": "mqtts://secret:1#@broker.invalid"}, "broker: in a login, write"),
        ({"battery": {"invert": True}}, "set the battery's `topic`, or its `field`"),
        ({"battery": {"topic": "b/#"}}, "battery.topic: expected one topic"),
        ({"topic": "", "kind": "sunspec", "modbus": "127.0.0.1", "battery": {"field": "W"}}, "from an MQTT topic"),
        ({"ca": "ca.pem"}, "ca: can only be set together with `broker`"),
    ],
)
def test_a_bad_entry_names_the_key(keys, complaint):
    with pytest.raises(InputError) as error:
        meter(**{"topic": "m"} | keys)
    assert complaint in str(error.value)
    assert "secret" not in str(error.value)
