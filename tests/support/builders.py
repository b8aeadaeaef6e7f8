"""Small valid inputs, to be varied by keyword."""

import json

from hypothesis import strategies as st

from aggregator_service.protocol.messages import Status, encode
from aggregator_service.safety.stored_holds import vouch
from aggregator_service.settings.site_settings import SiteSettings
from aggregator_service.site.state_machine import Site
from aggregator_service.storage.store import Store
from aggregator_service.storage.wall_clock import WallClock
from device_firmware.move_rules import ROOM_SLOTS
from sim_devices.scenarios.scenario import parse_scenario, scenario_text

HOUR_MS = 3_600_000
TRIP_MS = HOUR_MS // 4
LEASE_MS = 30_000


def request(id="a", **changes):
    return {"id": id, "site": "x", "arrival": 0, "deadline": 2, "energy_kwh": 5, "modes_kw": [5], **changes}


def scenario_data(*requests, **changes):
    sites = [{"id": "x", "cap_kw": 10}, {"id": "y", "cap_kw": 10}]
    routes = [{"from": "x", "to": "y", "slots": 1, "kwh": 0.5}]
    data = {"format": 1, "slot_minutes": 60, "slots": 4, "sites": sites, "routes": routes, "requests": list(requests)}
    return data | changes


def scenario(*requests, **changes):
    return parse_scenario(scenario_data(*requests, **changes))


def need(**changes):
    energy_wh = changes.get("energy_wh", 20_000)
    return {
        "id": "r",
        "energy_wh": energy_wh,
        "remaining_wh": energy_wh,
        "due_ms": 4 * HOUR_MS,
        "modes_w": [10_000],
    } | changes


def report(seq=1, mode_w=0, **changes):
    return {"boot": "b", "seq": seq, "mode_w": mode_w, "request": need(), **changes}


def site_settings(**changes):
    usual = {"id": "x", "cap_w": 10_000, "policy": "earliest-deadline", "slot_ms": HOUR_MS // 4, "lease_ms": LEASE_MS}
    return SiteSettings(**usual | {"plan_gap_ms": 0} | changes)


class SiteDriver:
    """Speaks to a site as hand-written clients would."""

    def __init__(self, first_start=True, store=None, date_s=1_800_000_000, **settings):
        self.store = store or (vouch(Store(None)) if first_start else Store(None))
        self.now_ms, self.date_s = 0, date_s  # the date at instant 0
        self.site = Site(
            site_settings(**settings), self.store, WallClock(lambda: self.date_s + self.now_ms / 1000, 0), 0
        )
        self.last = {}

    def say(self, device, message, now_ms=0, kind="report"):
        payload = message if isinstance(message, bytes) else json.dumps(message).encode()
        self.site.receive(f"gridhop/v1/sites/x/{kind}/{device}", payload, now_ms)
        return self.tick(now_ms)

    def tick(self, now_ms):
        self.now_ms = now_ms
        said = {m.topic.removeprefix("gridhop/v1/"): json.loads(m.payload) for m in self.site.tick(now_ms)}
        self.last |= said
        return said

    def grant(self, device):
        return self.last[f"devices/{device}/grant/x"]

    @property
    def status(self):
        return self.last["sites/x/status"]


def ask(site, device, now_ms=0):
    message = {"boot": "b", "seq": 1, "ms": TRIP_MS, "wh": 0, "bid_permille": 1000}
    said = site.say(device, message | {"request": need(energy_wh=9000, due_ms=HOUR_MS + TRIP_MS)}, now_ms, "reserve")
    return said[f"devices/{device}/reservation/x"]["accepted"]


@st.composite
def scenarios(draw, max_requests=12, max_slots=10):
    slots = draw(st.integers(2, max_slots))
    ids = ["x", "y", "z"][: draw(st.integers(1, 3))]
    caps = st.sampled_from([0, 2, 5, 7.4, 11, 30])
    sites = [{"id": id, "cap_kw": draw(caps | st.lists(caps, min_size=slots, max_size=slots))} for id in ids]
    for site in (site for site in sites if draw(st.booleans())):
        others = st.sampled_from([-3, 0, 1.5, 40])
        site["other_kw"] = draw(others | st.lists(others, min_size=slots, max_size=slots))
        site["circuits"] = [{"id": "c0", "max_a": draw(st.sampled_from([10, 25]))}]
        for number in range(1, draw(st.integers(1, 4))):
            parent = f"c{draw(st.integers(0, number - 1))}"
            site["circuits"].append({"id": f"c{number}", "max_a": draw(st.sampled_from([6, 16])), "parent": parent})
    circuits = {site["id"]: [None, *(circuit["id"] for circuit in site.get("circuits", ()))] for site in sites}
    routes = [
        {"from": a, "to": b, "slots": draw(st.integers(1, 2)), "kwh": draw(st.sampled_from([0, 0.15, 2]))}
        for a in ids
        for b in ids
        if a != b and draw(st.integers(0, 3))
    ]
    requests = []
    for index in range(draw(st.integers(0, max_requests))):
        arrival = draw(st.integers(0, slots - 1))
        changes = {
            "site": (home := draw(st.sampled_from(ids))),
            "circuit": draw(st.sampled_from(circuits[home])),
            "phases": draw(st.sampled_from([[1], [2], [3, 1], [1, 2, 3]])),
            "amps_per_kw": draw(st.sampled_from([None, 4.8])),
            "arrival": arrival,
            "deadline": arrival + draw(st.integers(1, 6)),
            "energy_kwh": draw(st.integers(1, 200)) / 10,
            "modes_kw": draw(st.lists(st.sampled_from([1, 2, 3.7, 5, 11]), min_size=1, max_size=3)),
            "criticality": draw(st.sampled_from([0, 1.6, 2])),
            "mobile": draw(st.booleans()),
            "initial_kwh": draw(st.sampled_from([0, 5])),
            "departure": draw(st.none() | st.integers(arrival + 1, arrival + 8)),
        }
        requests.append(request(f"r{index}", **changes))
    return scenario(
        *requests, sites=sites, routes=routes, slots=slots, slot_minutes=draw(st.sampled_from([20, 30, 60]))
    )


@st.composite
def priced_scenarios(draw):
    data = json.loads(scenario_text(draw(scenarios())))
    prices = st.sampled_from([-0.1, 0, 0.1, 0.3, 2])
    for site in data["sites"]:
        site["price_per_kwh"] = draw(prices | st.lists(prices, min_size=data["slots"], max_size=data["slots"]))
        site["export_per_kwh"], site["demand_charge_per_kw"] = draw(prices), draw(st.sampled_from([0, 0.2, 15]))
    for each in data["requests"]:
        each["full_kwh"] = draw(st.sampled_from([None, 0.5, 4]))
    return parse_scenario(data | {"worth_per_kwh": draw(st.sampled_from([None, 0, 1]))})


def full_status(serial, room_wh_a_slot):
    """As a site under `lookahead` publishes it."""
    room_wh = tuple(room_wh_a_slot * slots for slots in ROOM_SLOTS)
    return encode(
        Status(True, "0123abcd", serial, LEASE_MS, "lookahead", 1, 1_000_000, "configuration", room_wh=room_wh)
    )
