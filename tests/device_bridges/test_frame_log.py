"""Each charger's log of frames: what it keeps, what it hides, and how it is read."""

import json
import tracemalloc

import pytest

from device_bridges.ocpp.frame_log import FrameLog, bytes_for_each
from device_bridges.ocpp.hidden_secrets import hide_secrets
from tests.support.depot import Depot, charger

READING = b'[2,"%d","MeterValues",{"connectorId":1,"meterValue":[' + b'{"value":"16"},' * 40 + b"{}]}]"
PASSWORD = {"component": {"name": "SecurityCtrlr"}, "variable": {"name": "BasicAuthPassword"}}


def lines(log):
    found, before = [], 2**62
    while before is not None:
        page, before = log.page(before)
        found += page
    return found[::-1]


@pytest.mark.parametrize(
    "payload",
    [
        {"key": "AuthorizationKey", "value": "s3cret"},
        {"configurationKey": [{"value": "s3cret", "readonly": False, "key": "WiFi_Passphrase"}]},
        {"configurationKey": [{"key": "SimPin", "value": "s3cret"}]},
        {"setVariableData": [{"attributeValue": "s3cret", **PASSWORD}]},
        {"reportData": [{"variableAttribute": [{"value": "s3cret"}], **PASSWORD}]},
        {"location": "ftp://user:s3cret@x@host/logs"},
        {"key": "BackendUrl", "value": "wss://host/ocpp?t=s3cret"},
        {"vendorId": "v", "data": json.dumps({"ssid": "yard", "password": "a s3cret"})},
        {"vendorId": "v", "data": "ssid=yard;psk=s3cret"},
        {"idToken": {"idToken": "s3cret", "type": "KeyCode"}},
        {"info": "sent Basic s3cretAAAA"},
        {"info": "the login ABCDEF0123 failed"},
    ],
)
def test_a_secret_is_hidden_also_in_a_broken_or_long_frame(payload):
    frame = json.dumps([2, "1", "Action", payload])
    log = FrameLog(2**16)
    log.password = "abcdef0123"
    for text in (frame, frame[:-1], frame[:-2] + f', "more": "{"x" * 5000}"}}]'):
        log.heard(text.encode(), 0)
    for line in lines(log):
        assert "hidden" in line.text
        assert not ("s3cret" in line.text or "ABCDEF" in line.text or len(line.text) > 4200)


def test_a_frame_without_a_secret_is_shown_letter_for_letter():
    settings = '[3, "1", {"configurationKey": [{"key": "WebSocketPingInterval", "value": "30"}], "unknownKey": ["A"]}]'
    card = '[2, "2", "Authorize", {"idToken": {"idToken": "04A1", "type": "ISO14443"}}]'
    for frame in (settings, card, '[2, "3", "MeterValues", {,"value": "5"}]', "[" * 3000):
        assert hide_secrets(frame, "abcdef0123") == frame


def test_readings_do_not_push_out_a_boot_and_a_thousand_full_logs_take_under_40_mb():
    tracemalloc.start()
    log = FrameLog(bytes_for_each(1000))
    for number in range(400):
        log.sent(f'[2,"{number}","SetChargingProfile",{{}}]', float(number))
    log.heard(b'[2,"b","BootNotification",{}]', 0)
    for number in range(400):
        log.heard(READING % number, float(number))
        log.sent(f'[3,"{number}",{{}}]', float(number))
    size, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    kept = lines(log)
    assert size < 40_000
    assert (len(kept) > 100, [line.number for line in kept]) == (True, sorted({line.number for line in kept}))
    assert any("BootNotification" in line.text for line in kept)
    assert [(line.direction, line.text[:8]) for line in kept[-2:]] == [("in", '[2,"399"'), ("out", '[3,"399"')]


def test_the_log_of_a_charger_that_has_never_connected_can_be_read():
    depot = Depot(chargers=[{"id": "new", "site": "yard", "max_a": 16}])
    depot.bridge.bridge.frame_logs["new"].note("refused", 5)
    assert depot.command("new", do="frames")["frames"] == [
        {"number": 1, "at_s": 5, "direction": "note", "text": "refused"}
    ]
    assert "before: expected a whole number" in depot.command("new", do="frames", before="x")["reason"]
    assert depot.command("new", do="reboot")["reason"] == "the charger has never connected"


def test_every_connector_gives_its_chargers_log():
    depot = Depot(charger(connectors=2))
    depot.bridge.bridge.frame_logs["cp1"].note("connected", 5)
    assert depot.command("cp1-c2", do="frames", ref="r") == depot.command("cp1", do="frames", ref="r") != {}
    assert len(depot.heard["answers/cp1"]["frames"]) == 1
