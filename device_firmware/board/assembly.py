"""Builds a Board from settings.json and state.json. The firmware unloads this module once the board has started."""

import binascii
import json
import os

from device_firmware import fields
from device_firmware.board import settings, state_reader
from device_firmware.board.main_loop import Board
from device_firmware.board.settings_reader import read_settings

TYPE_CHECKING = False
if TYPE_CHECKING:
    from device_firmware.board.guard import Outputs


def load_settings() -> settings.Settings:
    with open(settings.FILE) as file:
        return read_settings(fields.record(json.load(file), "settings"))


def make_outputs(chosen: settings.Settings) -> "Outputs":
    if chosen.pwm_pin is None:
        from device_firmware.board.relays import Relays

        return Relays(chosen)
    from device_firmware.board.dimmer import Dimmer

    return Dimmer(chosen, chosen.pwm_pin)


def assemble(chosen: settings.Settings, outputs: "Outputs") -> Board:
    board = Board(chosen, outputs, binascii.hexlify(os.urandom(6)).decode())
    state_reader.load(board.agent)
    board.guard.set(0, board.agent.safe_w, None)
    return board
