import pytest

from aggregator_service.scheduling.policies import POLICIES
from aggregator_service.settings.meters import CapSignal, MeterSettings
from tests.support.builders import SiteDriver
from tests.support.yard import Yard

CONTACT = CapSignal("grid/dim", silent_kw=4.2, dimmed_kw=4.2, max_age_seconds=600)
NUMBER = CapSignal("grid/dim", silent_kw=3, field="limit", unit="kW")


def cap_after(site, payload, now_ms=0, retained=False):
    site.site.receive("grid/dim", payload, now_ms, retained)
    site.tick(now_ms)
    return site.status["cap_w"]


@pytest.mark.parametrize("policy", POLICIES)
def test_case_24_a_dimmed_site_follows_at_once_and_the_heat_pump_keeps_its_lowest_mode(policy):
    yard = Yard(policy=policy, cap_w=15_000, cap_signal=CONTACT, essential=("pump",))
    yard.site.receive("grid/dim", b"OFF", 0)
    car = yard.add("car").ask(40, 4, [1400, 3700, 11_000])
    pump = yard.add("pump").ask(10, 24, [2000, 4000])
    yard.run(30)
    assert yard.totals_w[-1] == 15_000
    yard.site.receive("grid/dim", b"ON", yard.now_ms)
    yard.run(30)
    assert max(yard.totals_w[30:]) <= 4200
    shares = (4000, 0, "top") if policy == "equal-share" else (2000, 1400, "essential")  # the pump has had least
    assert (min(pump.modes), car.modes[-1], pump.grants[-1]["reason"]) == shares
    assert yard.status["cap_source"] == "signal"


def test_a_silent_or_garbled_signal_means_its_stated_cap():
    site = SiteDriver(cap_signal=NUMBER)
    assert (cap_after(site, b"nonsense"), site.status["alarms"]) == (3000, ["signal_silent"])
    assert (cap_after(site, b'{"limit": 7.5}'), site.status["alarms"]) == (7500, [])
    assert cap_after(site, b'{"limit": 99}', 1000) == 10_000
    assert cap_after(site, b'{"limit": -1}', 301_000) == 3000


def test_a_retained_signal_can_only_lower_the_cap():
    site = SiteDriver(cap_signal=NUMBER)
    assert cap_after(site, b'{"limit": 9}', retained=True) == 3000
    assert cap_after(site, b'{"limit": 2}', retained=True) == 2000
    assert cap_after(site, b'{"limit": 2}', 301_000, retained=True) == 2000


def test_the_signal_outranks_an_operator_and_outlasts_a_restart():
    before = SiteDriver(cap_signal=NUMBER)
    before.say("op", {"do": "set_cap", "cap_w": 9000}, kind="command")
    assert cap_after(before, b'{"limit": 5}', 1) == 5000
    before.store.forget_uncommitted()
    site = SiteDriver(store=before.store, date_s=before.date_s + 5, cap_signal=NUMBER)
    site.tick(0)
    assert site.status["cap_w"] == 5000


def test_a_signal_for_the_devices_alone_leaves_other_load_out():
    site = SiteDriver(
        cap_signal=CapSignal("grid/dim", 0, dimmed_kw=4.2, devices_only=True), meters=(MeterSettings("m", 5),)
    )
    site.site.receive("m", b"1000", 0)
    assert (cap_after(site, b"1"), site.status["spare_w"]) == (5200, 4200)
