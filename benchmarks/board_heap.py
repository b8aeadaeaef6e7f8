"""Measures the firmware's free heap over a long run of messages, on MicroPython with a heap of GRIDHOP_HEAP_KB."""

import re
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

from tests.support.board import Board
from tests.support.brokers import Broker
from tests.support.builders import full_status
from tests.support.probe import Probe
from tests.support.tools import wait_for

ROUNDS = 4400  # each makes the board subscribe 17 times, which takes umqtt's packet id past 65,535
ROUTES = [{"to": f"site-{number}", "ms": 60_000, "wh": 100} for number in range(16)]
# Runs main.py unchanged, and prints the free heap from within its loop.
WATCHED = """
import gc
gc.threshold(1024)
from device_firmware import Connection
from umqtt.simple import MQTTClient
deliver, subscribe, count, last_id, highest_id = Connection._deliver, MQTTClient.subscribe, 0, 0, 0
def noting(self, topic):
    global last_id, highest_id
    subscribe(self, topic)
    last_id, highest_id = self.pid, max(highest_id, self.pid)
def counting(self, topic, payload):
    global count
    deliver(self, topic, payload)
    count += 1
    if topic.endswith(b'/measure'):
        gc.collect()
        print('heap', count, gc.mem_free(), last_id, highest_id)
Connection._deliver, MQTTClient.subscribe = counting, noting
import main
"""


def main() -> None:
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        broker = Broker("mosquitto", folder / "broker").start()
        stack.callback(broker.stop)
        probe = stack.enter_context(Probe(broker.port, "sites/depot/report/b1"))
        probe.send("sites/depot/routes", {"slot_ms": 900_000, "routes": ROUTES}, retain=True)
        board = Board(folder / "board").install(broker.port, keepalive_seconds=20).boot("-c", WATCHED)
        stack.callback(board.cut_power)
        board.wait_console("connected")
        probe.wait("sites/depot/report/b1")
        for number in range(1, ROUNDS + 1):
            _round(probe, number)
            if number % (ROUNDS // 11) == 0:
                probe.send("devices/b1/measure", b"{}")
        wait_for(lambda: board.console.count("heap") == 11)
        rows = [list(map(int, row)) for row in re.findall(r"heap (\d+) (\d+) (\d+) (\d+)", board.console)]
        for count, free, packet_id, _ in rows:
            print(f"{count:>8,} messages received  {free:>7,} bytes free  packet id {packet_id}")
        print(f"last over first: {rows[-1][1] / rows[0][1]:.3f}; highest packet id {rows[-1][3]}")
        print(f"connections: {board.console.count('connected to')}")


def _round(probe: Probe, number: int) -> None:
    """A mobile request starts, gets a grant, hears twenty statuses and is cancelled."""
    report = _command(probe, {"do": "start", "mobile": True})
    grant = {"boot": report["boot"], "seq": report["seq"], "serial": 0, "mode_w": 0, "lease_ms": 60_000}
    probe.send("devices/b1/grant/depot", grant)
    for index in range(20):
        probe.send(f"sites/site-{index % 16}/status", full_status(number, 250_000 - index))
    _command(probe, {"do": "cancel"})


def _command(probe: Probe, command: dict[str, object]) -> dict[str, object]:
    probe.messages.clear()
    probe.send("devices/b1/command", command)
    deadline = time.monotonic() + 20
    while time.monotonic() < deadline:
        for report in probe.seen("sites/depot/report/b1"):
            if ("request" in report) == (command["do"] == "start"):
                return report
        time.sleep(0.0005)
    raise TimeoutError(f"the board did not follow {command}")


if __name__ == "__main__":
    main()
