"""The board's main loop, which connects the agent to the inputs, the outputs' guard, the flash and the network."""

import gc

from device_firmware.agent import Agent
from device_firmware.board import saved_state, settings
from device_firmware.board.clock import Clock
from device_firmware.board.controls import Controls
from device_firmware.board.guard import Guard
from device_firmware.board.panel import Panel
from device_firmware.board.parts import unload
from device_firmware.board.uplink import Uplink

TYPE_CHECKING = False
if TYPE_CHECKING:
    from device_firmware.board.guard import Outputs

IDLE_MS = 20
MAX_OUTBOX = 24
COLLECT_AFTER_BYTES = 2048  # collect well before the heap is full, so that long-lived objects stay packed


class Board:
    def __init__(self, chosen: settings.Settings, outputs: "Outputs", boot: str) -> None:
        self._settings, self.clock, self._panel = chosen, Clock(), Panel(chosen)
        self._outbox: list[tuple[str, bytes]] = []
        self.agent = agent = Agent(chosen.profile, boot, self._queue, 0)
        self.guard = Guard(outputs, self._panel)
        self.uplink = Uplink(chosen, agent, self.guard, self.clock)

    def start(self) -> None:
        if self.agent.profile.defaults.get("mobile") or (self.agent.request and self.agent.request.mobile):
            self.agent.roaming()  # load this part before the heap is fragmented
        self.guard.start()
        gc.threshold(COLLECT_AFTER_BYTES)

    def loop(self) -> None:
        agent = self.agent
        saver = saved_state.Saver(agent, saved_state.write, 0)
        controls = Controls(self._settings, self._panel, agent, 0)
        self.start()
        for made in (self, agent, agent.profile, agent.lease, self._panel, self.guard, self.uplink, saver, controls):
            # Each class has only this instance, and dropping the constructors frees 2 kB.
            type(made).__init__ = None  # type: ignore[assignment]
        while True:
            now_ms = self.clock.now_ms()
            controls.read(now_ms)
            agent.tick(now_ms)
            agent.consider_move(now_ms)
            # Switch the outputs before sending any report that states the new mode.
            ends_ms = agent.lease.ends_ms
            self.guard.set(agent.lease.mode_w, agent.safe_w, None if ends_ms is None else self.clock.ticks_at(ends_ms))
            controls.show(self.uplink.connection is not None)
            saver.tick(now_ms)
            self.exchange()
            unload("commands")

    def exchange(self) -> None:
        outbox, self._outbox = self._outbox, []
        self.uplink.exchange(outbox, IDLE_MS)

    def stop(self) -> None:
        self.guard.stop()
        self.uplink.close()

    def _queue(self, topic: str, payload: bytes) -> None:
        if len(self._outbox) < MAX_OUTBOX:
            self._outbox.append((topic, payload))
        else:
            self.agent.dropped += 1
