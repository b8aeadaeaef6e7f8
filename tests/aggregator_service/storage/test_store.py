import sqlite3
from contextlib import closing

import pytest

from aggregator_service.safety.ledger import margin_ms
from aggregator_service.safety.stored_holds import vouch
from aggregator_service.storage.store import Store, StoreError
from tests.support.builders import HOUR_MS, LEASE_MS, SiteDriver, ask, need, report

HOLD_MS = LEASE_MS + margin_ms(LEASE_MS)


@pytest.fixture
def path(tmp_path):
    vouch(Store(tmp_path / "x.db")).close()
    return tmp_path / "x.db"


def order(site, now_ms=0, **command):
    return site.say("op", command, now_ms, "command")["devices/op/answer/x"]


def test_after_a_restart_a_stored_hold_lasts_one_more_lease_of_the_old_length(path):
    SiteDriver(store=Store(path)).say("a", report())
    site = SiteDriver(store=Store(path), lease_ms=LEASE_MS // 10)
    assert list(site.site.open_requests.entries) == ["a"]
    site.say("b", report(), HOLD_MS - 1)
    assert site.grant("b")["mode_w"] == 0
    assert site.tick(HOLD_MS)["devices/b/grant/x"]["mode_w"] == 10_000


def test_a_restart_does_not_interrupt_a_device_that_has_power(path):
    SiteDriver(store=Store(path)).say("a", report())
    site = SiteDriver(store=Store(path))
    site.say("a", report(2, 10_000))
    assert site.grant("a")["mode_w"] == 10_000


def test_a_restart_in_the_wait_after_a_lost_store_waits_again(tmp_path):
    SiteDriver(store=Store(tmp_path / "x.db")).tick(0)
    site = SiteDriver(store=Store(tmp_path / "x.db"))
    site.say("a", report())
    assert site.grant("a")["reason"] == "starting"


def test_safe_modes_reservations_and_an_operators_cap_survive(path):
    site = SiteDriver(store=Store(path), policy="lookahead", max_cap_w=20_000)
    assert ask(site, "van")
    site.say("heater", report(request=None, safe_w=3000))
    assert order(site, do="set_cap", cap_w=12_000) == {"ok": True}
    site = SiteDriver(store=Store(path), policy="lookahead", max_cap_w=20_000)
    site.tick(2 * HOLD_MS)
    assert site.status.items() >= {"cap_w": 12_000, "cap_source": "operator", "held_w": 3000, "reserved": 1}.items()
    assert order(site, 2 * HOLD_MS, do="forget", device="heater")["ok"]
    assert order(site, 2 * HOLD_MS, do="clear_cap")["ok"]
    assert site.status.items() >= {"cap_w": 10_000, "held_w": 0}.items()


def test_a_deadline_keeps_running_while_the_device_has_no_power():
    site = SiteDriver()
    site.say("a", report())
    site.say("a", report(boot="after-the-cut"), 3 * HOUR_MS)
    site.say("a", report(2, boot="after-the-cut"), 3 * HOUR_MS)
    assert site.grant("a")["shortfall_wh"] == 10_000


@pytest.mark.parametrize(
    ("command", "reason"),
    [
        ({"do": "set_cap", "cap_w": 10_001}, "at most 10000 W"),
        ({"do": "set_cap"}, "cap_w"),
        ({"do": "forget"}, "nothing"),
        ({}, "`do`"),
    ],
)
def test_a_bad_command_is_refused(command, reason):
    assert reason in order(SiteDriver(), **command)["reason"]


def test_the_history_is_read_in_pages(monkeypatch):
    monkeypatch.setattr("aggregator_service.accounts.site_accounts.PAGE_ROWS", 3)
    site = SiteDriver()
    for number in range(3, 8):
        site.say("a", report(2 * number + 1, request=need(id=f"r{number}")), number * 1000)
        site.say("a", report(2 * number + 2, request=need(id=f"r{number}", remaining_wh=0)), number * 1000)
    first = order(site, 8000, do="finished")
    rows = first["finished"] + order(site, 8000, do="finished", before=first["next"])["finished"]
    assert [row["request"] for row in rows] == ["r7", "r6", "r5", "r4", "r3"]
    assert rows[0].items() >= {"outcome": "finished", "delivered_wh": 20_000}.items()
    assert order(site, 8000, do="load")["load"][0]["cap_w"] == 10_000


def test_a_full_disk_stops_the_site_before_it_sends_the_raise(path):
    store = Store(path)
    site = SiteDriver(store=store, cap_w=10**6)
    store._db.execute("PRAGMA max_page_count = 1")
    with pytest.raises(StoreError, match=r"x\.db: cannot write the store; check the disk"):
        for number in range(100):
            site.say(f"d{number}", report())
    granted = {topic.split("/")[1] for topic in site.last if "/grant/" in topic}
    assert granted == set(SiteDriver(store=Store(path)).site.ledger.holds)


@pytest.mark.parametrize(
    "spoil",
    [lambda data: b"junk" * 2000, lambda data: data[:5000], lambda data: data.replace(b'"safe_w"', b'"safe_x"')],
)
def test_a_damaged_store_is_explained_and_left_alone(path, spoil):
    site = SiteDriver(store=Store(path))
    site.say("a", report())
    site.store.close()
    path.write_bytes(damaged := spoil(path.read_bytes()))
    with pytest.raises(StoreError, match="the store is damaged; move it"):
        SiteDriver(store=Store(path))
    assert path.read_bytes() == damaged


def test_a_store_of_a_later_release_is_refused(path):
    with closing(sqlite3.connect(path)) as db:
        db.execute("PRAGMA user_version = 99")
    with pytest.raises(StoreError, match="a later release wrote it"):
        Store(path)
