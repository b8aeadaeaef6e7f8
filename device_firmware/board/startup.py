"""Power-on and the main loop. The outputs reach their safe mode before any network code is even loaded."""

import binascii
import gc
import json
import os
import sys
import time

import machine

from device_firmware import fields
from device_firmware.agent import Agent
from device_firmware.board import saved_state, settings
from device_firmware.board.clock import Clock
from device_firmware.board.controls import Controls
from device_firmware.board.guard import Guard
from device_firmware.board.outputs import make_outputs
from device_firmware.board.panel import Panel

IDLE_MS = 20
MAX_OUTBOX = 24
COLLECT_AFTER_BYTES = 8192  # well before the heap is full, so that what lives on stays packed


def run() -> None:
    try:
        chosen = _load_settings()
    except (OSError, ValueError, RuntimeError, MemoryError) as error:
        # No pin is touched, since any might be the wrong one. The console stays free for provisioning.
        print("cannot start:", settings.FILE, "-", error)
        return
    board = Board(chosen)
    try:
        board.loop()
    except KeyboardInterrupt:
        board.guard.stop()
    except Exception as error:
        board.guard.end_lease()
        sys.print_exception(error)
        time.sleep_ms(3000)  # time to read it, and no tight loop of resets
        machine.reset()


def _load_settings() -> settings.Settings:
    from device_firmware.board.settings_reader import read_settings

    with open(settings.FILE) as file:
        chosen = read_settings(fields.record(json.load(file), "settings"))
    for name in ("settings_reader", "pins"):  # their code is needed no more, and the heap is small
        del sys.modules["device_firmware.board." + name]
        delattr(sys.modules["device_firmware.board"], name)
    return chosen


class Board:
    def __init__(self, chosen: settings.Settings) -> None:
        outputs = make_outputs(chosen)
        self._settings, self._clock, self._panel = chosen, Clock(), Panel(chosen)
        self._outbox: list[tuple[str, bytes]] = []
        self.agent = Agent(chosen.profile, binascii.hexlify(os.urandom(6)).decode(), self._queue, 0)
        saved_state.load(self.agent)
        self.guard = Guard(outputs, self._panel, self.agent.safe_w)

    def loop(self) -> None:
        from device_firmware.board.uplink import Uplink

        agent, clock = self.agent, self._clock
        saver = saved_state.Saver(agent, saved_state.write, 0)
        controls = Controls(self._settings, self._panel, agent, 0)
        self.uplink = Uplink(self._settings, agent, self.guard, clock)
        gc.threshold(COLLECT_AFTER_BYTES)
        while True:
            now_ms = clock.now_ms()
            controls.read(now_ms)
            agent.tick(now_ms)
            agent.consider_move(now_ms)
            # The outputs switch first; only then may a report say so.
            ends_ms = agent.lease.ends_ms
            self.guard.set(agent.lease.mode_w, agent.safe_w, None if ends_ms is None else clock.ticks_at(ends_ms))
            controls.show(self.uplink.connection is not None)
            saver.tick(now_ms)
            outbox, self._outbox = self._outbox, []
            self.uplink.exchange(outbox, IDLE_MS)

    def _queue(self, topic: str, payload: bytes) -> None:
        if len(self._outbox) < MAX_OUTBOX:
            self._outbox.append((topic, payload))
        else:
            self.agent.dropped += 1
