"""The connection between a simulated charger and the bridge. It can lag, hang and drop."""

import math
from collections import deque

from device_bridges.bridge import Bridge
from sim_devices.chargers.charger import SimulatedCharger


class Socket:
    """A simulated WebSocket from a charger to the bridge. Frames keep their order; a hang delays them until it ends."""

    def __init__(self, id: str, charger: SimulatedCharger) -> None:
        self.id, self.charger = id, charger
        self.is_hung = self.is_cut = False
        self.lag_ms = 0
        self._bridge: Bridge | None = None  # the bridge that the socket is connected to
        self._up: deque[tuple[int, str]] = deque()
        self._down: deque[tuple[int, str]] = deque()
        self._redial_ms = 0

    @property
    def due_ms(self) -> float:
        """When the charger next redials, or a lagging frame arrives."""
        if self.is_hung or self.is_cut:
            return math.inf
        if self._bridge is None:
            return self._redial_ms
        return min(self._up[0][0] if self._up else math.inf, self._down[0][0] if self._down else math.inf)

    def step(self, bridge: Bridge | None, now_ms: int) -> None:
        charger = self.charger
        if self._bridge and (
            self.is_cut or charger.wants_to_hang_up or (bridge is not self._bridge and not self.is_hung)
        ):
            self._drop(bridge, now_ms)
        if not (self._bridge or self.is_cut or self.is_hung) and bridge and now_ms >= self._redial_ms:
            self._bridge = bridge
            bridge.chargers[self.id].connected(charger.traits.version, now_ms)
            charger.connect()
        elif self._bridge is None and now_ms >= self._redial_ms and not (self.is_cut or self.is_hung):
            self._redial_ms = now_ms + self.charger.traits.redial_ms  # nobody answers
        if self._bridge is None or bridge is not self._bridge:
            return
        theirs = bridge.chargers[self.id]
        if theirs.is_dead:
            theirs.disconnected(now_ms)
        if not theirs.is_connected and not self.is_hung:
            self._drop(bridge, now_ms)
        if self._bridge and not (self.lag_ms or self.is_hung or self._up or self._down):
            self._pass_at_once(bridge, now_ms)
            return
        while self._bridge:
            self._up += [(now_ms + self.lag_ms, frame) for frame in charger.outbox]
            self._down += [(now_ms + self.lag_ms, frame) for frame in bridge.frames(theirs, now_ms)]
            charger.outbox.clear()
            if self._down and self._down[0][0] <= now_ms and not self.is_hung:
                charger.hear(self._down.popleft()[1])
            elif self._up and self._up[0][0] <= now_ms and not self.is_hung:
                theirs.hear(self._up.popleft()[1], now_ms)
            else:
                return

    def _pass_at_once(self, bridge: Bridge, now_ms: int) -> None:
        charger, theirs = self.charger, bridge.chargers[self.id]
        while charger.outbox or theirs.outbox:
            for frame in bridge.frames(theirs, now_ms) if theirs.outbox else ():
                charger.hear(frame)
            if charger.outbox:
                theirs.hear(charger.outbox.pop(0), now_ms)

    def _drop(self, bridge: Bridge | None, now_ms: int) -> None:
        if bridge and bridge is self._bridge and not self.is_hung:  # during a hang the bridge misses the close
            bridge.chargers[self.id].disconnected(now_ms)
        self.charger.disconnect()
        self._bridge, self._redial_ms = None, now_ms + self.charger.traits.redial_ms
        self._up.clear()
        self._down.clear()
