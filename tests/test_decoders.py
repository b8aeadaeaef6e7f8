"""Fuzzes the messages to a site and to a device's agent: no payload may crash either."""

import json
import subprocess

from hypothesis import given, settings
from hypothesis import strategies as st

from aggregator_service.protocol.messages import Route
from aggregator_service.scheduling.policies import POLICIES
from aggregator_service.settings.meters import MeterSettings
from tests.support.agents import Device
from tests.support.board import interpreter
from tests.support.builders import HOUR_MS, LEASE_MS, SiteDriver, need, report

EDGES = [
    0,
    1,
    -1,
    999,
    10**9,
    2 * 10**9,
    4 * 10**11,
    -4 * 10**11,
    2**62,
    -(2**62),
    864_000_000,
    86_400_000,
    600_000,
    100,
    1e-320,
]
LEAVES = st.sampled_from(EDGES) | st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=5)
JSON = st.recursive(
    LEAVES,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner, max_size=3),
    max_leaves=6,
)
REQUEST = need(mobile=True, onboard_wh=5000, criticality=2, interruptible=True)
STATUS = {"online": True, "ttl_ms": LEASE_MS, "spare_w": 10_000, "cap_w": 10_000, "room_wh": [50_000] * 21}
TO_SITE = {
    "gridhop/v1/sites/x/report/d": report(
        5, request=REQUEST, draw_w=5, safe_w=0, settle_ms=1, ramp_ms=1, min_on_ms=1, min_off_ms=1
    ),
    "gridhop/v1/sites/x/reserve/d": {"boot": "b", "seq": 1, "request": REQUEST, "ms": 5, "wh": 5, "bid_permille": 900},
    "gridhop/v1/sites/x/command/d": {"do": "set_cap", "cap_w": 5000, "before": 5, "ref": ""},
    "gridhop/v1/sites/y/status": STATUS,
    "meter": {"a": [{"w": 100}]},
}
TERMS = {"number": 1, "bid_permille": 5000, "ms": HOUR_MS, "wh": 500}
GRANT = {"boot": "b", "seq": 1, "serial": 0, "mode_w": 0, "lease_ms": LEASE_MS, "safe_w": 0, "reason": ""}
TO_DEVICE = [
    ("sites/x/routes", {"slot_ms": HOUR_MS, "routes": [{"to": "y", "ms": 5, "wh": 5}]}),
    ("sites/y/status", STATUS),
    ("devices/d/grant/x", GRANT | {"move": "reserve", "terms": TERMS}),
    ("devices/d/reservation/y", {"boot": "b", "seq": 1, "accepted": False}),
    ("devices/d/refusal/x", {"reason": "no"}),
    ("devices/d/grant/x", GRANT | {"serial": 1, "move": "when_late"}),
    ("devices/d/command", {"do": "change", "energy_wh": 5000, "due_ms": 5, "criticality": 1, "ref": "", "id": "r"}),
    ("devices/d/command", {"do": "cancel"}),
    ("devices/d/command", {"do": "start", **REQUEST, "id": "next"}),
]


def mutated(value):
    """The value with any of its parts replaced by arbitrary JSON, so that the odd values get past the first check."""
    if isinstance(value, dict):
        same = st.fixed_dictionaries({key: mutated(item) for key, item in value.items()})
    elif isinstance(value, list):
        same = st.tuples(mutated(value[0])).map(lambda first: [*first, *value[1:]])
    else:
        same = st.just(value)
    return st.integers(0, 24).flatmap(
        lambda dice: JSON if dice == 24 else st.sampled_from(EDGES) if dice > 21 else same
    )


def payloads(message):
    encoded = (mutated(message) | mutated(message) | JSON).map(lambda value: json.dumps(value).encode())
    return encoded | encoded | st.binary(max_size=30)


CONVERSATIONS = st.tuples(*(payloads(message) for _, message in TO_DEVICE))


@settings(max_examples=250)
@given(st.sampled_from(list(POLICIES)), st.fixed_dictionaries({topic: payloads(m) for topic, m in TO_SITE.items()}))
def test_the_site_survives_anything(policy, messages):
    site = SiteDriver(policy=policy, routes=(Route("y", 900_000, 5),), meters=(MeterSettings("meter", 1, "a.0.w"),))
    site.say("good", report(request=REQUEST | {"modes_w": [3000, 11_000]}))
    for topic, payload in messages.items():
        site.site.receive(topic, payload, 1000)
    site.tick(1000)
    assert site.say("good", report(2, request=REQUEST), 2000)["devices/good/grant/x"]["seq"] == 2
    assert sum(device.target_w for device in site.site.in_lease.devices.values()) <= 10_000


@settings(max_examples=150)
@given(CONVERSATIONS)
def test_the_agent_survives_anything(conversation):
    device = Device(mobile=True, onboard_wh=5000, due_ms=HOUR_MS)
    for now_ms, ((topic, _), payload) in enumerate(zip(TO_DEVICE, conversation, strict=True)):
        device.agent.receive(f"gridhop/v1/{topic}", payload, now_ms)
        device.agent.consider_move(now_ms)
    device.agent.tick(10**9)
    assert device.agent.output_w == 0


ON_THE_BOARD = """
import binascii, json, sys
from device_firmware import Agent, Profile, Request
for line in sys.stdin:
    topic, payload = line.rstrip("\\n").split(" ")
    if topic.endswith("routes"):
        agent = Agent(Profile({"device": "d", "site": "x"}), "b", lambda *_: None, 0)
        agent.start(Request(json.loads(sys.argv[1])), 0)
        agent.tick(0)
    agent.receive("gridhop/v1/" + topic, binascii.unhexlify(payload), 1)
    agent.consider_move(1)
    print("alive")
"""


def test_the_agent_survives_anything_on_micropython(board):
    lines = []

    @settings(max_examples=150)
    @given(CONVERSATIONS)
    def gather(conversation):
        lines.extend(
            f"{topic} {payload[:2300].hex()}\n" for (topic, _), payload in zip(TO_DEVICE, conversation, strict=True)
        )

    gather()
    command = [interpreter(), "-X", "heapsize=100k", "-c", ON_THE_BOARD, json.dumps(REQUEST)]
    place = {"cwd": board.install(1).flash, "env": board.environment()}
    done = subprocess.run(command, input="".join(lines), capture_output=True, text=True, **place)
    assert done.stdout.split() == ["alive"] * len(lines), done.stdout[-600:] + done.stderr
