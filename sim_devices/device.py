"""A simulated device: the firmware's agent on an MQTT connection of its own."""

import contextlib
import resource
import secrets
from collections.abc import Callable, Sequence

from aggregator_service.errors import RunError
from aggregator_service.mqtt.broker_address import BrokerAddress
from aggregator_service.mqtt.link import Link
from aggregator_service.protocol import topics
from aggregator_service.protocol.messages import OFFLINE, ONLINE, Message
from device_firmware.agent import Agent
from device_firmware.profile import Profile


class SimulatedDevice:
    def __init__(self, profile: Profile, brokers: Sequence[BrokerAddress], clock_ms: Callable[[], int]) -> None:
        boot = secrets.token_hex(6)
        self.agent = Agent(profile, boot, self.send, clock_ms())
        self._clock_ms = clock_ms
        self._presence = Message(topics.presence(profile.device), OFFLINE)
        self.link = Link(brokers, self.receive, self._connected, self._presence)
        self.follow()

    def send(self, topic: str, payload: bytes) -> None:
        self.link.publish(topic, payload)

    def receive(self, topic: str, payload: bytes, retained: bool) -> None:
        self.agent.receive(topic, payload, self._clock_ms(), retained)

    def follow(self) -> None:
        """Update the MQTT subscriptions to those that the agent now needs."""
        self.link.subscribe(self.agent.subscriptions())

    def step(self) -> None:
        now_ms = self._clock_ms()
        self.agent.tick(now_ms)
        self.agent.consider_move(now_ms)
        self.follow()

    def _connected(self) -> None:
        self.link.publish(self._presence.topic, ONLINE)
        self.agent.connected()


def allow_most_connections() -> int:
    """Raise this process's limit of open files (256 on macOS and 1,024 on Linux at first). Returns the new limit."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    for wanted in (65_536, hard, 10_240):
        if 0 <= soft < wanted:
            with contextlib.suppress(ValueError, OSError):
                resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
                return wanted
    return soft


def allow_connections(count: int) -> None:
    if 0 <= (limit := allow_most_connections()) < count + 200:
        raise RunError(f"{count} connections need more open files than the {limit} allowed (ulimit -Hn)")
