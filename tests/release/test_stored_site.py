"""The store that `recording/store.py` had each release write, opened at the moment when that site stopped."""

from contextlib import closing

import pytest

from tests.release.places import Store
from tests.release.recording.store import ASK, BEGAN_S, CAR_LATER, STOPPED_S, TRUCK
from tests.release.sites import command, configured_site
from tests.support.builders import report

CLOSED = ("device", "name", "request", "outcome", "energy_wh", "delivered_wh", "remaining_wh")
DATES = ("asked_s", "deadline_s", "ended_s")
SAFE_W = 400 + 1100 + 2000


@pytest.fixture(params=[0, 1], ids=["first start", "second start"])
def site(request, config, stack):
    """Whatever the first start migrates must be whole at the second."""
    path = config.parent / "state" / "x.db"
    for _ in range(request.param):
        with closing(Store(path)) as store:
            configured_site(config, store=store, date_s=STOPPED_S).tick(0)
    return configured_site(config, store=stack.enter_context(closing(Store(path))), date_s=STOPPED_S)


def closed_requests(site, now_ms=0, since_s=BEGAN_S):
    rows = command(site, now_ms, do="finished")["finished"]
    return [(*(row[key] for key in CLOSED), *(row[key] - since_s for key in DATES)) for row in rows]


def test_closed_requests_are_listed_with_every_outcome(site):
    assert closed_requests(site) == [
        ("dog", "Dog", "dog-1", "lost", 20_000, 6000, 12_000, 1, 7201, 86_460),
        ("cat", "Cat", "cat-1", "moved", 20_000, 3000, 15_000, 1, 7201, 4),
        ("bee", "Bee", "bee-1", "cancelled", 20_000, 1000, 17_000, 1, 7201, 3),
        ("ant", "Ant", "ant-1", "finished", 20_000, 18_000, 0, 1, 7202, 2),
    ]


def test_load_samples_are_listed(site):
    rows = [row for row in command(site, do="load")["load"] if row["at_s"] < STOPPED_S]
    assert [(row["at_s"] - BEGAN_S, row["cap_w"], row["base_w"], row["load_w"]) for row in rows] == [
        (86_500, 70_000, 12_000, 1500),
        (86_460, 60_500, 12_000, 1500),
        (31, 60_500, 2500, 1800),
        (0, 60_500, 2500, 1500),
    ]


def test_the_operators_cap_holds_until_it_is_cleared(site):
    site.tick(0)
    assert (site.status["cap_w"], site.status["cap_source"]) == (70_000, "operator")
    command(site, do="clear_cap")
    assert (site.status["cap_w"], site.status["cap_source"]) == (60_500, "configuration")


def test_the_site_trusts_the_store_and_grants_at_once(site):
    site.say("newcomer", report())
    assert site.grant("newcomer")["mode_w"] == 10_000


def test_each_hold_lasts_its_time_and_safe_modes_stay(site):
    held_w = []
    for now_ms in (41_299, 41_300, 46_299, 46_300, 600_000):
        site.tick(now_ms)
        held_w.append(site.status["held_w"] - SAFE_W)
    assert held_w == [7400 + 11_000, 7400, 7400, 0, 0]


def test_a_safe_mode_that_only_the_store_knows_belongs_to_its_device(site):
    command(site, 60_000, do="forget", device="heater")
    assert site.status["held_w"] == SAFE_W - 2000


def test_open_requests_keep_their_progress_and_dates(site):
    site.tick(0)
    assert site.status["open"] == 2
    for device, boot in (("car", "b2"), ("truck", "b")):
        site.say(device, report(2, request=None, boot=boot))
    assert closed_requests(site, since_s=STOPPED_S)[:2] == [
        ("truck", "", "hopeless", "cancelled", 90_000, 0, 90_000, 0, 1800, 0),
        ("car", "Blå bil", "open", "cancelled", 30_000, 1000, 25_000, -20, 14_380, 0),
    ]


def test_a_device_goes_on_with_its_request_on_the_same_terms(site):
    """Had the site lost a term or the lag of the car's countdown, the deadline would come 20 s later."""
    site.say("car", report(2, 7400, request=CAR_LATER, boot="b2"))
    assert site.grant("car")["mode_w"] == 7400
    site.say("car", report(3, request=CAR_LATER | {"remaining_wh": 0}, boot="b2"))
    finished = ("car", "Blå bil", "open", "finished", 30_000, 26_000, 0, -20, 14_380, 0)
    assert closed_requests(site, since_s=STOPPED_S)[0] == finished


def test_an_impossible_request_stays_flagged(site):
    site.say("truck", report(2, 11_000, request=TRUCK))
    assert site.grant("truck")["reason"] == "impossible"


def test_a_reservation_takes_the_room_that_its_ask_would_take_today(site, config):
    fresh = configured_site(config, date_s=STOPPED_S)
    command(fresh, do="set_cap", cap_w=70_000)
    fresh.say("heater", report(request=None, safe_w=2000))
    without_wh = fresh.status["room_wh"]
    fresh.say("van", ASK, kind="reserve")
    site.tick(0)
    assert site.status["room_wh"] == fresh.status["room_wh"] != without_wh


@pytest.mark.parametrize(("now_ms", "reserved"), [(1_139_999, 1), (1_140_000, 0)])
def test_a_reservation_lapses_when_it_would_have(site, now_ms, reserved):
    site.tick(now_ms)
    assert site.status["reserved"] == reserved


def test_a_reservation_ends_when_its_device_arrives(site):
    site.say("van", report(request=ASK["request"], boot="v"))
    assert site.status["reserved"] == 0
