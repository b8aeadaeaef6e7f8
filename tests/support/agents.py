"""An agent with a test in the place of its network."""

import json

from device_firmware.agent import Agent
from device_firmware.profile import Profile
from device_firmware.request import Request
from tests.support.builders import LEASE_MS, need


class Device:
    def __init__(self, profile=(), **request):
        self.sent = []
        self.agent = Agent(Profile({"device": "d", "site": "x", **dict(profile)}), "b", self._send, 0)
        self.agent.start(Request(need(**request)), 0)
        self.agent.tick(0)

    def _send(self, topic, payload):
        self.sent.append((topic.removeprefix("gridhop/v1/"), json.loads(payload)))

    def hear(self, topic, message, now_ms=0, retained=False):
        self.agent.receive(f"gridhop/v1/{topic}", json.dumps(message).encode(), now_ms, retained)

    def grant(self, now_ms=0, site="x", **changes):
        grant = {"boot": "b", "seq": self.agent.lease.seq, "serial": 0, "mode_w": 10_000, "lease_ms": LEASE_MS}
        self.hear(f"devices/d/grant/{site}", grant | changes, now_ms)

    def status(self, serial, now_ms=0, retained=False, **changes):
        status = {"online": True, "serial": serial, "ttl_ms": LEASE_MS, "spare_w": 10_000}
        self.hear("sites/y/status", status | changes, now_ms, retained)
