"""The device logic in `device_firmware.agent`, on CPython: leases, grants and the decision to move."""

import pytest

from device_firmware.move_rules import ROOM_SLOTS, Neighbour, choose_when_late
from device_firmware.request import Request
from tests.support.agents import Device
from tests.support.builders import HOUR_MS, LEASE_MS, need


def late_and_unserved():
    device = Device(mobile=True, onboard_wh=1000, due_ms=HOUR_MS)
    device.hear("sites/x/routes", {"slot_ms": HOUR_MS, "routes": [{"to": "y", "ms": HOUR_MS, "wh": 500}]})
    device.grant(mode_w=0, move="when_late")
    return device


def test_the_lease_runs_from_when_the_report_was_first_sent():
    device = Device()
    device.agent.tick(1000)
    assert [report["seq"] for _, report in device.sent] == [1, 1]
    device.grant(9000)
    device.agent.tick(LEASE_MS - 1)
    assert device.agent.output_w == 10_000
    device.agent.tick(HOUR_MS)
    assert device.agent.output_w == 0
    assert device.agent.request.remaining_wh == 20_000 - 10_000 * (LEASE_MS - 9000) // HOUR_MS


@pytest.mark.parametrize(
    "changes", [{"boot": "earlier"}, {"seq": 0}, {"seq": 2}, {"site": "y"}, {"now_ms": LEASE_MS}, {"mode_w": "all"}]
)
def test_a_grant_that_is_not_for_now_switches_nothing_on(changes):
    device = Device()
    device.grant(**changes)
    assert device.agent.output_w == 0


def test_a_first_answer_that_is_older_than_a_short_lease_brings_a_new_report_at_once():
    device = Device()
    device.agent.tick(3000)
    device.grant(3001, lease_ms=3000)
    assert device.agent.output_w == 0
    device.agent.tick(3002)
    device.grant(3003, lease_ms=3000)
    assert (device.sent[-1][1]["seq"], device.agent.output_w) == (2, 10_000)


def test_an_overtaken_raise_does_not_undo_a_lowering():
    device = Device()
    device.grant(serial=1, mode_w=0)
    device.grant(serial=0)
    assert device.agent.output_w == 0


def test_a_report_voids_the_grants_that_answer_older_ones():
    device = Device()
    device.agent.tick(10_000)
    device.grant(10_001, seq=1)
    assert device.agent.output_w == 0


def test_it_takes_only_its_own_modes_and_confirms_them():
    device = Device(modes_w=[3000, 20_000])
    device.grant()
    device.agent.tick(1)
    assert device.sent[-1][1].items() >= {"seq": 2, "mode_w": 3000}.items()


def test_it_switches_off_when_complete():
    device = Device(energy_wh=10)
    device.grant()
    device.agent.tick(3600)
    assert (device.agent.output_w, device.sent[-1][1]["request"]["remaining_wh"]) == (0, 0)


def test_it_moves_with_its_progress_and_asks_on_arrival():
    device = late_and_unserved()
    assert "gridhop/v1/sites/y/status" in device.agent.subscriptions()
    device.status(1)
    device.status(2)
    device.agent.consider_move(0)
    assert device.sent[-1][1]["moving"] == {"to": "y", "ms": HOUR_MS}
    device.grant(site="x")
    device.grant(site="y")
    device.agent.tick(HOUR_MS - 1)
    assert (device.agent.output_w, len(device.sent)) == (0, 2)
    device.agent.tick(HOUR_MS)
    topic, report = device.sent[-1]
    assert topic == "sites/y/report/d"
    assert report["request"].items() >= {"remaining_wh": 20_500, "onboard_wh": 500, "due_ms": 0}.items()


@pytest.mark.parametrize(
    ("statuses", "now_ms"),
    [
        ([{"serial": 1, "retained": True}], 0),
        ([{"serial": 1}, {"serial": 2, "ttl_ms": 1000}], 1000),
        ([{"serial": 1}, {"serial": 2}, {"serial": 3, "online": False}], 0),
        ([{"serial": 1}, {"serial": 2, "spare_w": 9999}], 0),
    ],
    ids=["retained", "stale", "offline", "full"],
)
def test_a_doubtful_status_counts_as_no_room(statuses, now_ms):
    device = late_and_unserved()
    for status in statuses:
        device.status(**status)
    device.agent.consider_move(now_ms)
    assert device.agent.site == "x"


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({}, "near"),
        ({"modes_w": [10_001]}, "far"),
        ({"modes_w": [10_001], "onboard_wh": 999}, None),
        ({"due_ms": HOUR_MS + 1}, None),
        ({"energy_wh": 100}, None),
        ({"energy_wh": 1, "due_ms": -1000 * HOUR_MS}, "near"),
    ],
)
def test_the_papers_move_rule(changes, expected):
    near, far = Neighbour("near", 1, 500), Neighbour("far", 2, 1000)
    near.spare_w, far.spare_w = 10_000, 50_000
    choice = choose_when_late(Request(need(**{"due_ms": HOUR_MS, "onboard_wh": 1000} | changes)), [near, far], HOUR_MS)
    assert (choice and choice.site) == expected


def test_it_asks_the_least_loaded_site_then_the_next_and_leaves_only_when_accepted():
    device = Device(mobile=True, onboard_wh=1000)
    routes = [{"to": site, "ms": HOUR_MS, "wh": 500} for site in "yzw"]
    device.hear("sites/x/routes", {"slot_ms": HOUR_MS, "routes": routes})
    for site, free_w in (("y", 5000), ("z", 9000), ("w", 7000)):
        room = {"cap_w": 10_000, "spare_w": 0, "room_wh": [free_w * slots for slots in ROOM_SLOTS]}
        device.hear(f"sites/{site}/status", {"online": True, "ttl_ms": LEASE_MS, **room})
    device.grant(mode_w=0, move="reserve", terms={"number": 1, "bid_permille": 1000, "ms": HOUR_MS, "wh": 500})
    for now_ms in (0, 2999, 3000):
        device.agent.consider_move(now_ms)
    device.hear("devices/d/reservation/z", {"boot": "b", "seq": 1, "accepted": True}, 3000)  # too late
    device.hear("devices/d/reservation/w", {"boot": "b", "seq": 2, "accepted": False}, 3000)
    device.agent.consider_move(3000)
    assert [topic for topic, _ in device.sent[1:]] == [f"sites/{site}/reserve/d" for site in "zwy"]
    assert device.agent.site == "x"
    device.hear("devices/d/reservation/y", {"boot": "b", "seq": 3, "accepted": True}, 3000)
    device.agent.consider_move(3000)
    assert device.agent.site == "y"


def test_it_looks_elsewhere_by_itself_once_its_site_has_long_been_silent():
    device = Device(mobile=True, onboard_wh=1000)
    device.hear("sites/x/routes", {"slot_ms": 60_000, "routes": [{"to": "y", "ms": 60_000, "wh": 500}]})
    for now_ms in range(0, 130_000, 1000):
        device.status(now_ms, now_ms, cap_w=10_000, room_wh=[160 * slots for slots in ROOM_SLOTS])
        device.agent.tick(now_ms)
        device.agent.consider_move(now_ms)
        assert any(topic == "sites/y/reserve/d" for topic, _ in device.sent) == (now_ms > 2 * LEASE_MS + 60_000)
