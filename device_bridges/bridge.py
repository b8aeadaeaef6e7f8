"""The bridge's state machine: all chargers and relays of an installation, without I/O.

The store is committed before any frame, report or command is handed out, so nothing is sent that a crash could undo.
"""

import math
from collections.abc import Iterator
from operator import attrgetter

from aggregator_service.protocol import topics
from aggregator_service.protocol.messages import Answer, encode
from aggregator_service.settings.config import Config
from device_bridges.memory import Memory
from device_bridges.ocpp.charger import Charger
from device_bridges.ocpp.connector import Connector
from device_bridges.ocpp.connector_state import ConnectorState
from device_bridges.ocpp.frame_log import FrameLog, bytes_for_each
from device_bridges.ocpp.station import Station, StationState
from device_bridges.relays.driver import Command
from device_bridges.relays.relay import Relay, RelayState
from device_firmware import fields

_DUE_MS = attrgetter("due_ms")
_NEWEST = 2**62


class Bridge:
    def __init__(self, config: Config, memory: Memory, now_ms: int) -> None:
        self.memory = memory
        self._devices: dict[str, tuple[Connector, Charger] | tuple[Relay, None]] = {}
        self._reports: list[Command] = []
        stations, connectors = (
            memory.store.read("charger", StationState),
            memory.store.read("connector", ConnectorState),
        )
        relays, volts = memory.store.read("relay", RelayState), {site.id: site.volts for site in config.sites}
        self.chargers: dict[str, Charger] = {}
        for entry in config.chargers:
            state = stations.get(entry.id) or StationState()
            station = Station(entry, config.ocpp, volts[entry.site], config.speed, memory, state)
            self.chargers[entry.id] = Charger(
                station, connectors, self._send, self._add_connector, now_ms, is_known=entry.id in stations
            )
        self.frame_logs = {id: FrameLog(bytes_for_each(len(self.chargers))) for id in self.chargers}
        self.relays = [
            Relay(entry, config.speed, memory, relays.get(entry.id) or RelayState(), self._send, now_ms)
            for entry in config.relays
        ]
        self._devices |= {relay.config.id: (relay, None) for relay in self.relays}

    @property
    def device_count(self) -> int:
        """The number of relays and connectors, which grows as chargers report their connectors."""
        return len(self._devices)

    @property
    def due_ms(self) -> float:
        """When `step` next has work, unless a message or a frame comes first."""
        return min(map(_DUE_MS, (*self.chargers.values(), *self.relays)), default=math.inf)

    def filters(self) -> list[str]:
        inboxes = [name for device, _ in self._devices.values() for name in device.agent.subscriptions()[:1]]
        return inboxes + [topics.command(id) for id in self.chargers if id not in self._devices]

    def connected(self, now_ms: int) -> None:
        for id, (device, _) in self._devices.items():
            device.agent.connected()
            self._wake(id, now_ms)

    def receive(self, topic: str, payload: bytes, now_ms: int, retained: bool = False) -> None:
        match topics.levels(topic):
            case ["devices", id, "command"] if not retained and (answer := self._answer(id, payload)):
                self._send(topics.answers(id), encode(answer))
            case ["devices", id, *_] if id in self._devices:
                match self._devices[id]:
                    case Connector() as connector, Charger() as charger:
                        connector.receive(topic, payload, now_ms, retained)
                        charger.review_due()
                    case relay, _:
                        relay.agent.receive(topic, payload, now_ms, retained)
                        relay.due_ms = now_ms

    def step(self, now_ms: int) -> list[Charger]:
        """Step every charger and relay that is due.

        Returns the chargers with frames to send or a connection to close.
        """
        self.memory.tick(now_ms)
        due = [charger for charger in self.chargers.values() if charger.due_ms <= now_ms]
        for charger in due:
            charger.step(now_ms)
        for relay in self.relays:
            if relay.due_ms <= now_ms:
                relay.step(now_ms)
        return [charger for charger in due if charger.outbox or charger.is_dead]

    def keeps_out(self, charger: Charger, now_ms: int) -> bool:
        """Whether a charger that has just dialled in is being tested on what it does without a server."""
        return any(test.keeps_out(now_ms) for each in charger.connectors.values() if (test := each.agent.test))

    def frames(self, charger: Charger, now_ms: int) -> list[str]:
        self.memory.store.commit(now_ms)
        frames, charger.outbox = charger.outbox, []
        return frames

    def reports(self, now_ms: int) -> list[Command]:
        self.memory.store.commit(now_ms)
        reports, self._reports = self._reports, []
        return reports

    def relay_commands(self, now_ms: int) -> Iterator[tuple[Relay, Command]]:
        self.memory.store.commit(now_ms)
        for relay in self.relays:
            commands, relay.outbox = relay.outbox, []
            yield from ((relay, command) for command in commands)

    def _answer(self, device: str, payload: bytes) -> Answer | None:
        """Answer a command that needs no connector, or whose charger has none yet. None leaves it to the device."""
        charger = self._devices[device][1] if device in self._devices else self.chargers.get(device)
        if charger is None:
            return None
        ref = ""
        try:
            command = fields.decode(payload)
            ref = fields.text(command, "ref", 48, "")
            if command.get("do") == "frames":
                before = fields.whole(command, "before", 0, _NEWEST, _NEWEST)
                frames, older = self.frame_logs[charger.station.config.id].page(before)
                return Answer(ok=True, ref=ref, frames=frames, next=older)
            if command.get("power_cut") and not command.get("cancel") and _has_other_car(charger, device):
                raise ValueError("power_cut: unplug the car at the charger's other connector first")
        except ValueError as error:
            return Answer(ok=False, ref=ref, reason=str(error))
        return None if charger.connectors else Answer(ok=False, ref=ref, reason="the charger has never connected")

    def _add_connector(self, connector: Connector, charger: Charger) -> None:
        self._devices[connector.agent.profile.device] = (connector, charger)

    def _send(self, topic: str, payload: bytes) -> None:
        self._reports.append((topic, payload))

    def _wake(self, id: str, now_ms: int) -> None:
        device, charger = self._devices[id]
        device.due_ms = now_ms
        if charger:
            charger.due_ms = now_ms


def _has_other_car(charger: Charger, device: str) -> bool:
    return any(each.state.charges.open for each in charger.connectors.values() if each.device != device)
