"""Against a server on loopback that speaks Modbus TCP by itself, with registers laid out as the documents have them."""

import asyncio
import contextlib
import math
import socketserver
import struct
import threading

import pytest

from aggregator_service import modbus_poller
from aggregator_service.mqtt.link import monotonic_ms
from aggregator_service.settings.meters import BatterySettings, MeterSettings
from aggregator_service.supply.meters.reader import MeterReader
from gridhop import extras
from tests.support.installations import install
from tests.support.probe import Probe

HOLDING, INPUT, NONE = 3, 4, -0x8000
EXPECTED = {0: 1610, 1: 11, 2: -5, 3: 2}


class Session(socketserver.StreamRequestHandler):
    def handle(self):
        server = self.server
        server.connections += 1
        with contextlib.suppress(OSError):
            while len(request := self.rfile.read(12)) == 12 and server.mood != "hangs up":
                serial, _, _, unit, function, address, count = struct.unpack(">HHHBBHH", request)
                if server.mood == "mute":
                    continue
                table = server.tables.get((unit, function), {})
                try:
                    body = bytes([function, 2 * count]) + b"".join(table[address + n] for n in range(count))
                except KeyError:
                    body = bytes([function | 0x80, 2 if table else 11])
                self.wfile.write(struct.pack(">HHHB", serial, 0, len(body) + 1, unit) + body)


@pytest.fixture
def device():
    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Session) as server:
        server.daemon_threads, server.tables, server.mood, server.connections = True, {}, "well", 0
        server.place = f"127.0.0.1:{server.server_address[1]}"
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        yield server
        server.shutdown()


def table(start, data):
    return {start + n: data[2 * n : 2 * n + 2] for n in range(len(data) // 2)}


def whole(model=203, watts=(161, 230, -115, 46, 1), amps=(1800, 1100, 500, 200, -2)):
    """A, AphA to C and A_SF; 11 registers of volts and hertz; W, WphA to C and W_SF; the rest."""
    return struct.pack(">HH5h22x5h168x", model, 105, *amps, *watts)


def floats(model=213, watts=(1610, 2300, -1150, 460), amps=(18, 11, -5, 2)):
    return struct.pack(">HH4f36x4f180x", model, 124, *amps, *watts)


def sunspec(*models, base=40_000, end=b"\xff\xff\0\0"):
    common, inverter = struct.pack(">HH130x", 1, 65), struct.pack(">HH100x", 103, 50)
    return {(1, HOLDING): table(base, b"SunS" + common + inverter + common + b"".join(models) + end)}


SDM630 = table(0, struct.pack(">9f", 231, 229, 230, 11, 5, 2, 2300, -1150, 460))


def meter(device, **keys):
    return MeterReader(MeterSettings(worst_case_a=25, modbus=device.place, poll_seconds=0.1, **keys), 230)


def polled(readers, *steps):
    """Polls until each step in turn has returned something, and gives the last of those."""

    async def scene():
        task = asyncio.create_task(modbus_poller.poll_all(readers, lambda: None))
        async with asyncio.timeout(20):
            for step in steps:
                while not (result := step()):
                    assert not task.done()
                    await asyncio.sleep(0.01)
            task.cancel()
            await asyncio.wait([task])
        return result

    return asyncio.run(scene())


def taken(reader):
    return lambda: {sample.channel: sample.value for sample in reader.take()}


@pytest.mark.parametrize(
    ("tables", "keys", "expected"),
    [
        (sunspec(whole()), {}, EXPECTED),
        (sunspec(whole(204), base=0, end=b""), {}, EXPECTED),
        (sunspec(floats(), base=50_000), {}, EXPECTED),
        (sunspec(whole(watts=(-161, -230, 115, -46, 1))), {"kind": "solaredge"}, EXPECTED),
        (sunspec(floats(watts=(0,) * 4), whole()), {"sunspec_meter": 2}, EXPECTED),
        (sunspec(whole(watts=(1610, NONE, NONE, NONE, 0))), {}, EXPECTED | {2: 5}),
        (sunspec(whole(amps=(1, 1, 1, 1, NONE))), {}, EXPECTED | {1: 10}),
        (sunspec(floats(211, (-460, *[math.nan] * 3), (2, 2, math.nan, math.nan))), {"phases": (3,)}, {0: -460, 3: -2}),
        ({(1, INPUT): SDM630}, {"kind": "eastron-sdm630"}, EXPECTED),
        (
            {(7, HOLDING): table(40, struct.pack(">i", -16_100))},
            {"kind": None, "registers": "holding", "total": "0x28:int32*0.1", "modbus_unit": 7},
            {0: -1610},
        ),
    ],
)
def test_a_meter_is_read(device, tables, keys, expected):
    device.tables, reader = tables, meter(device, **{"kind": "sunspec"} | keys)
    assert polled([reader], taken(reader)) == pytest.approx(expected)
    assert reader.fault == ""


@pytest.mark.parametrize(
    ("tables", "cause"),
    [
        ({}, "no SunSpec mark at 40000, 0, 50000 (register 40000: the unit does not answer the gateway)"),
        (sunspec(), "its SunSpec models (1, 103, 1) hold no meter"),
        (sunspec(whole(), whole()), "sunspec_meter must say which meter to read, from 1 to 2"),
        (sunspec(whole(watts=(5, 5, 5, 5, NONE), amps=(NONE,) * 5)), "W: no value"),
    ],
)
def test_what_cannot_be_read_is_named(device, tables, cause):
    device.tables, reader = tables, meter(device, kind="sunspec")
    polled([reader], lambda: "cannot read" in reader.fault)
    assert reader.fault.startswith(f"meter main: cannot read {device.place} unit 1: ")
    assert (cause in reader.fault, reader.take()) == (True, [])


@pytest.mark.parametrize("mood", ["mute", "hangs up"])
def test_a_device_that_fails_is_found_again_though_its_models_have_changed(device, mood, monkeypatch):
    monkeypatch.setattr(modbus_poller, "TIMEOUT_S", 0.5)
    device.tables, reader = sunspec(whole()), meter(device, kind="sunspec")

    def fails():
        device.mood = mood
        return "no answer" in reader.fault

    def returns():
        reader.take()
        device.tables, device.mood = sunspec(floats(watts=(5, 2, 2, 1))), "well"
        return True

    assert polled([reader], taken(reader), fails, returns, taken(reader))[0] == 5
    assert reader.fault == ""


def test_a_battery_is_read_from_a_register_beside_the_meter(device):
    device.tables = {(1, HOLDING): table(40, struct.pack(">ih", 0, -2500))}
    battery = BatterySettings(field="42:int16", invert=True)
    reader = meter(device, registers="holding", total="40:int32", battery=battery)
    assert polled([reader], lambda: reader.battery_w(monotonic_ms())) == 2500


def test_meters_behind_one_gateway_share_a_connection(device):
    device.tables = {(1, INPUT): SDM630, (2, INPUT): SDM630}
    readers = [meter(device, kind="eastron-sdm630", modbus_unit=unit) for unit in (1, 2)]
    assert polled(readers, *map(taken, readers)) == pytest.approx(EXPECTED)
    assert device.connections == 1


def metered(folder, port, place):
    path = install(folder, port, devices=0)
    entry = f'meter = {{ kind = "eastron-sdm630", modbus = "{place}", worst_case_kw = 9 }}'
    path.write_text(path.read_text().replace('id = "depot"', f'id = "depot"\n{entry}'))
    return path


def test_a_site_reads_its_meter_and_a_second_process_leaves_it_alone(device, mosquitto, spawn, tmp_path):
    device.tables = {(1, INPUT): SDM630}
    (tmp_path / "elsewhere").mkdir()
    with Probe(mosquitto.port, "sites/depot/status") as probe:
        first = spawn("serve", "--site", "depot", "-c", metered(tmp_path, mosquitto.port, device.place))
        probe.wait("sites/depot/status", lambda status: status.get("base_w") == 1610)
    second = spawn("serve", "--site", "depot", "-c", metered(tmp_path / "elsewhere", mosquitto.port, device.place))
    assert (second.wait(20), device.connections) == (1, 1)
    device.mood = "mute"
    first.terminate()
    assert first.wait(5) == 0


def test_without_pymodbus_the_extra_is_named(device, cli, tmp_path, monkeypatch):
    monkeypatch.setattr(extras, "find_spec", lambda _: None)
    assert "pip install '.[modbus]'" in cli("serve", "-c", metered(tmp_path, 1, device.place), status=1).stderr
