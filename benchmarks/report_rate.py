"""Measures the reports answered per second by a site with 5,000 devices, against a bare paho client."""

import json
import socket
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

from gridhop.processes import child, gridhop_command
from tests.support.brokers import Broker
from tests.support.builders import need, report
from tests.support.installations import install

DEVICES = 5000
ROUNDS = 12
WINDOW = 1000  # reports in flight
BARE = """
import sys, paho.mqtt.client as paho
client = paho.Client(paho.CallbackAPIVersion.VERSION2)
answer = b'{"boot":"b","seq":1,"serial":0,"mode_w":0,"lease_ms":30000,"reason":"waiting"}'
client.on_connect = lambda *_: client.subscribe("gridhop/v1/sites/depot/report/+")
client.on_message = lambda c, _, m: c.publish(f"gridhop/v1/devices/{m.topic.rpartition('/')[2]}/grant/depot", answer)
client.connect("127.0.0.1", int(sys.argv[1]))
client.loop_forever()
"""


def packet(kind: int, body: bytes) -> bytes:
    return bytes([kind, len(body) & 127 | 128, len(body) >> 7] if len(body) > 127 else [kind, len(body)]) + body


def text(value: str) -> bytes:
    return len(value).to_bytes(2) + value.encode()


def answers_a_second(port: int) -> float:
    """Return the answers per second. The reports are prebuilt bytes on a raw socket, so sending costs little CPU."""
    with socket.create_connection(("127.0.0.1", port), timeout=20) as connection:
        connection.sendall(packet(0x10, text("MQTT") + b"\x04\x02\x00\x00" + text("load")))
        connection.sendall(packet(0x82, b"\x00\x01" + text("gridhop/v1/devices/#") + b"\x00"))
        reports = [
            packet(
                0x30,
                text(f"gridhop/v1/sites/depot/report/d{n}")
                + json.dumps(report(seq, request=need(due_ms=10**8 + n))).encode(),
            )
            for seq in range(1, ROUNDS + 2)
            for n in range(DEVICES)
        ]
        sent = answered = 0
        tail, began = b"", 0.0
        for goal in (DEVICES, len(reports)):  # the first round, in which the devices join, is not timed
            began = time.perf_counter()
            while answered < goal:
                if sent < goal and sent - answered <= WINDOW // 2 + DEVICES * (goal == DEVICES):
                    connection.sendall(b"".join(reports[sent : sent + WINDOW // 2]))
                    sent += WINDOW // 2
                    continue
                time.sleep(0.002)
                tail += connection.recv(2**20)
                answered, tail = answered + tail.count(b'"serial":0,'), tail[-10:]
        return DEVICES * ROUNDS / (time.perf_counter() - began)


def main() -> None:
    rates: dict[str, float] = {"bare": 0, "site": 0}
    for name in [*rates] * 3:
        with ExitStack() as stack:
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            broker = Broker("nats", folder / "broker").start()
            stack.callback(broker.stop)
            config = install(folder, broker.port, caps_kw=(10_000, 1))
            site = gridhop_command("serve", "-c", config, "--site", "depot", "--quiet")
            stack.enter_context(child(site if name == "site" else [sys.executable, "-c", BARE, str(broker.port)]))
            time.sleep(2)
            rates[name] = max(rates[name], answers_a_second(broker.port))
    print(f"bare paho {rates['bare']:,.0f} a second, site {rates['site']:,.0f}: {rates['site'] / rates['bare']:.2f} x")


if __name__ == "__main__":
    main()
