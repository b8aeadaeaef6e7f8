import json

import pytest

from aggregator_service.safety.ledger import margin_ms
from tests.support.builders import HOUR_MS, LEASE_MS, SiteDriver, need, report

HOLD_MS = LEASE_MS + margin_ms(LEASE_MS)
URGENT = need(due_ms=2 * HOUR_MS)


def contested(**changes):
    """`a` has the whole cap and has been told to give it up to `b`."""
    site = SiteDriver()
    site.say("a", report(**changes))
    site.say("a", report(2, 10_000, **changes))
    site.say("b", report(request=URGENT))
    assert (site.grant("a")["mode_w"], site.grant("b")["mode_w"]) == (0, 0)
    return site


def test_a_grant_names_the_boot_and_the_report():
    site = SiteDriver()
    site.say("a", report(7))
    assert site.grant("a").items() >= {"boot": "b", "seq": 7, "mode_w": 10_000, "lease_ms": LEASE_MS}.items()
    assert site.status.items() >= {"online": True, "cap_w": 10_000, "held_w": 10_000, "spare_w": 0}.items()


def test_a_raise_waits_until_the_lowering_is_confirmed():
    site = contested()
    site.say("a", report(3, 10_000))
    assert site.grant("b").items() >= {"mode_w": 0, "reason": "handover"}.items()
    site.say("a", report(4, 0))
    assert site.grant("b")["mode_w"] == 10_000


def test_a_raise_waits_for_the_settle_time_too():
    site = contested(settle_ms=11_000)
    site.say("a", report(3, 0, settle_ms=11_000))
    site.tick(11_000)
    assert site.grant("b")["mode_w"] == 0
    site.tick(11_300)
    assert site.grant("b")["mode_w"] == 10_000


def test_a_silent_device_keeps_its_power_for_the_lease_and_its_margin():
    site = contested()
    site.say("b", report(2, request=URGENT), HOLD_MS - 1)
    assert site.grant("b")["mode_w"] == 0
    site.tick(HOLD_MS)
    assert site.grant("b")["mode_w"] == 10_000


@pytest.mark.parametrize("stale", [report(1, 0), report(2, 0), report(9, 0, boot="other")])
def test_an_old_repeated_or_foreign_report_frees_nothing(stale):
    site = contested()
    site.say("a", stale)
    assert site.grant("b")["mode_w"] == 0


def test_a_repeated_report_is_answered_again():
    site = SiteDriver()
    site.say("a", report())
    assert site.say("a", report())["devices/a/grant/x"].items() >= {"serial": 1, "mode_w": 10_000}.items()


def test_claiming_a_mode_does_not_earn_it():
    site = SiteDriver()
    site.say("a", report())
    site.say("b", report(1, 10_000, request=URGENT))
    assert site.grant("b")["mode_w"] == 0


def test_a_falling_cap_lowers_at_once():
    site = SiteDriver()
    site.say("a", report(request=need(modes_w=[4000, 10_000])))
    site.site.supply.order(5000)
    assert site.tick(1)["devices/a/grant/x"]["mode_w"] == 4000


def test_a_site_without_a_record_waits_out_one_lease():
    site = SiteDriver(first_start=False)
    site.say("a", report(), HOLD_MS - 1)
    assert site.grant("a").items() >= {"mode_w": 0, "reason": "starting"}.items()
    assert site.status["spare_w"] == 0
    assert site.tick(HOLD_MS)["devices/a/grant/x"]["mode_w"] == 10_000


def test_the_ledger_refuses_a_grant_past_the_cap_whoever_asks():
    with pytest.raises(OverflowError, match="would pass the cap"):
        contested().site.ledger.grant("b", "b", 1, 0)


def test_a_site_forgets_silent_devices():
    site = contested()
    site.tick(HOLD_MS)
    assert (site.site.in_lease.devices, site.site.ledger.holds, site.site.ledger.held.total_w) == ({}, {}, 0)


@pytest.mark.parametrize(
    ("message", "reason"),
    [
        (b"", "truncated"),
        (b"\xff{", "malformed"),
        (b"[]", "expected an object"),
        (b" " * 5000, "the limit is 4096"),
        (json.dumps(report(request=need(criticality=float("nan")))).encode(), "malformed"),
        (report(request=need(energy_wh=-1)), "request.energy_wh: expected a whole number >= 1"),
        (report(request=need(modes_w=[])), "request.modes_w"),
        (report(request=need(id="a/#")), "request.id: expected an id of 1 to 48 letters"),
        (report(boot="b\n"), "boot"),
        (report(mode_w=10**30), "mode_w"),
        ({"boot": "b"}, "missing field `seq`"),
    ],
)
def test_a_bad_message_is_refused_with_its_reason_and_harms_nobody(message, reason):
    site = SiteDriver()
    site.say("good", report())
    said = site.say("bad", message)
    assert list(said) == ["devices/bad/refusal/x"]
    assert reason in said["devices/bad/refusal/x"]["reason"]
    assert list(site.site.in_lease.devices) == ["good"]


def test_a_full_site_says_so():
    site = SiteDriver(max_devices=1)
    site.say("a", report())
    assert "full" in site.say("b", report())["devices/b/refusal/x"]["reason"]


def test_a_safe_mode_counts_against_the_cap_even_when_its_device_is_gone():
    site = SiteDriver()
    site.say("heater", report(request=None, safe_w=3000))
    assert site.grant("heater")["safe_w"] == 3000
    site.say("car", report(request=need(modes_w=[7000, 10_000])), 10 * LEASE_MS)
    assert site.grant("car")["mode_w"] == 7000


def test_a_safe_mode_is_confirmed_only_once_its_power_is_free():
    site, modes = SiteDriver(), need(modes_w=[7000, 10_000])
    site.say("car", report(request=modes))
    site.say("heater", report(request=None, safe_w=3000))
    assert ("safe_w" in site.grant("heater"), site.grant("car")["mode_w"]) == (False, 7000)
    site.say("car", report(2, 7000, request=modes))
    assert site.grant("heater")["safe_w"] == 3000


def test_a_waiting_device_gets_at_least_its_safe_mode():
    site = SiteDriver()
    site.say("heater", report(request=need(modes_w=[3000, 9000]), safe_w=3000))
    site.say("car", report(request=need(modes_w=[7000], due_ms=3 * HOUR_MS)))
    assert site.grant("heater")["mode_w"] == 3000
