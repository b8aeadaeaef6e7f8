"""What provisioning puts on a board, and what the board saves."""

import contextlib
import json
from pathlib import Path

from aggregator_service.mqtt.broker_address import parse_url
from device_firmware.agent import Agent
from device_firmware.board import saved_state
from device_firmware.board.settings_reader import read_settings
from gridhop import certificates
from gridhop.board.board_file import board_settings, load_board_file
from gridhop.board.files import board_files


def record_board(folder):
    board = load_board_file(folder / "board.toml", {})
    certificates.issue(Path("tls"), ["127.0.0.1"])
    data = board_settings(board, parse_url(board.broker, "broker"), "esp32", 1)
    (folder / "settings.json").write_bytes(board_files(data, Path("tls/ca.pem"))["settings.json"])
    agent = Agent(read_settings(data).profile, "b", lambda _topic, _payload: None, 0)
    saver = saved_state.Saver(agent, saved_state.write, 0)
    _work_a_minute(agent)
    if agent.request.mobile:
        _set_off(agent)
    with contextlib.chdir(folder):
        saver.tick(120_000)


def _work_a_minute(agent):
    agent.obey({"do": "start", "id": "r7"}, 0)
    agent.tick(0)
    grant = {"boot": "b", "seq": agent.lease.seq, "serial": 0, "mode_w": agent.request.modes_w[-1], "lease_ms": 90_000}
    grant["safe_w"] = agent.profile.safe_w
    agent.receive(f"gridhop/v1/devices/{agent.profile.device}/grant/x", json.dumps(grant).encode(), 0)
    agent.tick(60_000)
    if agent.profile.metered:
        agent.measure(100, 3000)


def _set_off(agent):
    routes = [{"to": "z", "ms": 600_000, "wh": 500}, {"to": "y", "ms": 750_000, "wh": 750}]
    agent.receive("gridhop/v1/sites/x/routes", json.dumps({"slot_ms": 900_000, "routes": routes}).encode(), 60_000)
    agent.go(agent.neighbours.sites[1], 60_000)
    agent.tick(120_000)
