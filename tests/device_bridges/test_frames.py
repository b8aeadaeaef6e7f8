"""Malformed and repeated OCPP frames: the bridge answers every call that it can read, and keeps running."""

import json
import random

import pytest

from device_bridges.ocpp.charger_clock import Moment
from device_bridges.ocpp.charges import Charge
from device_bridges.ocpp.readings import readings
from tests.support.depot import VERSIONS, Depot, charger

NOW = "2027-01-15T08:00:03Z"
SAMPLE = {"value": "1", "measurand": "Current.Import", "phase": "L1", "unitOfMeasure": {"unit": "A", "multiplier": 1}}
VALUES = [{"timestamp": NOW, "sampledValue": [SAMPLE, {"value": 7, "unit": "kWh"}]}]
ODD = [None, True, -1, 0, 2, 1e14, 10**30, 0.5, "", "x" * 999, "\x00é", [], {}, [[]], {"id": []}]
ODD += ["0001-01-01T00:00:00+10:00", "1970-01-01T00:00:00Z", "9999-12-31T23:59:59Z", "2027-01-15"]
CALLS = {
    "BootNotification": {"chargePointVendor": "v", "chargingStation": {"model": "m"}},
    "StatusNotification": {"connectorId": 1, "status": "Charging", "timestamp": NOW},
    "Authorize": {"idTag": "t", "idToken": {"idToken": "t"}},
    "StartTransaction": {"connectorId": 1, "idTag": "t", "meterStart": 5, "timestamp": NOW},
    "MeterValues": {"connectorId": 1, "transactionId": 3, "meterValue": VALUES},
    "TransactionEvent": {
        "eventType": "Started",
        "timestamp": NOW,
        "evse": {"id": 1},
        "idToken": {"idToken": "t"},
        "transactionInfo": {"transactionId": "x", "chargingState": "Charging"},
        "meterValue": VALUES,
    },
    "NotifyEVChargingNeeds": {
        "evseId": 1,
        "chargingNeeds": {"departureTime": "2027-01-16T08:00:00Z", "acChargingParameters": {"energyAmount": 9}},
    },
    "StopTransaction": {"transactionId": -1, "meterStop": 9, "timestamp": NOW},
}


def answer(depot, text):
    theirs = depot.bridge.bridge.chargers["cp1"]
    theirs.hear(text, depot.network.now_ms)
    return [json.loads(frame) for frame in depot.bridge.bridge.frames(theirs, depot.network.now_ms)]


def spoiled(value, rng):
    if rng.random() < 0.12:
        return rng.choice(ODD)
    if isinstance(value, dict):
        return {key: spoiled(item, rng) for key, item in value.items() if rng.random() < 0.95}
    return [spoiled(item, rng) for item in value] if isinstance(value, list) else value


@pytest.mark.parametrize("seed", range(60))
def test_every_call_is_answered_and_the_site_accepts_the_resulting_reports(seed):
    rng, depot = random.Random(seed), Depot(charger(version=VERSIONS[seed % 2]))
    for action in [*CALLS, *rng.choices(list(CALLS), k=12)]:
        (frame,) = answer(depot, json.dumps([2, "7", action, spoiled(CALLS[action], rng)]))
        assert frame[:2] in ([3, "7"], [4, "7"])
        depot.run(0.5)
    depot.run(11)
    assert not [topic for topic in depot.heard if "refusal" in topic]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ('[2, "1", "Heartbeat", {},]', [3, "1"]),
        ('[2, 1, "Heartbeat"]', [3, 1]),
        ('[2, "1", "Heartbeat", null]', [3, "1"]),
        ('[2, "1", ["Heartbeat"], {}]', [4, "1", "FormationViolation"]),
        ('[2, "1", "Heartbeat", {"cut', [4, "1", "FormationViolation"]),
        ('[2, "1", "Dance", {}]', [4, "1", "NotImplemented"]),
        ('[2, "1", "StopTransaction", {"transactionId": 0}]', [3, "1", {}]),
        ('[2, "1", "StatusNotification", {"connectorId": 0, "extra": 1}]', [3, "1", {}]),
        ("[" * 100_000, None),
        ("", None),
    ],
    ids=lambda value: str(value)[:40],
)
def test_a_broken_frame_is_answered_if_it_has_an_id(text, expected):
    frames = answer(Depot(charger()), text)
    assert [frame[: len(expected)] for frame in frames] == ([expected] if expected else [])


def test_a_start_or_a_stop_that_is_sent_again_counts_once():
    depot = Depot(charger())
    start = json.dumps([2, "1", "StartTransaction", CALLS["StartTransaction"]])
    (first,), (again,) = answer(depot, start), answer(depot, start)
    assert first == again
    for _ in range(2):
        answer(
            depot,
            json.dumps([2, "2", "StopTransaction", {"transactionId": first[2]["transactionId"], "meterStop": 905}]),
        )
        depot.run(12)
    assert [row.delivered_wh for row in depot.finished()] == [900]


def test_values_are_read_in_their_units():
    samples = [
        {"value": "1.5", "unit": "kWh", "phase": "L1"},
        {"value": "500", "phase": "L2"},
        {"value": 11, "measurand": "Power.Active.Import", "unitOfMeasure": {"unit": "W", "multiplier": 3}},
        {"value": "16.1", "measurand": "Current.Import", "phase": "L3-N"},
        {"value": "99", "measurand": "Current.Import", "phase": "N"},
        {"value": "nan", "measurand": "Current.Import", "phase": "L1"},
    ]
    (reading,) = readings({"sampledValue": samples})
    assert (reading.register_wh, reading.power_w, reading.currents_a) == (2000, 11_000, {3: 16.1})


@pytest.mark.parametrize(
    ("registers_wh", "delivered_wh"),
    [([100, 300, 0, 400], 300), ([9000, 20, 120], 100), ([0, 8_000_000, 8_000_050], 50), ([100, 99, 150], 50)],
)
def test_energy_is_the_sum_of_a_registers_plausible_rises(registers_wh, delivered_wh):
    charge = Charge("c", "1", 0)
    for at_s, register_wh in enumerate(registers_wh):
        charge.count(register_wh, Moment(at_s, at_s))
    assert charge.delivered_wh == delivered_wh
