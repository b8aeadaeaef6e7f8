"""What a driver is told about the site's guess, the reason for waiting and the cost; and opting out of guesses."""

import json
import re
import time

import pytest
from playwright.sync_api import expect

from aggregator_service.protocol.messages import SitePlan, StatedRequest
from aggregator_service.settings.tariff import PricePeriod, TariffSettings
from device_bridges.ocpp.calls import OWN_TAG
from sim_devices.physics.car import Car, CarTraits
from site_portal.drivers.cost_range import most_cost_ahead
from site_portal.drivers.view import driver_view
from site_portal.observed_state import ObservedState
from site_portal.views import device_view
from tests.support.builders import HOUR_MS, SiteDriver, report
from tests.support.probe import Probe
from tests.support.tools import PATIENCE_S, wait_for
from tests.support.web import assert_fit_for_all

expect.set_options(timeout=PATIENCE_S * 1000)
EVENING_S = 20_829 * 86_400 + 18 * 3600  # on a Monday
NIGHT = (PricePeriod("22:00", "06:00", 0.1),)
AMPERES_W = [230 * amps for amps in range(6, 33)]


class Overheard:
    """A site with a night rate at 18:00, and a portal that hears all its messages. The card `regular` has a habit."""

    def __init__(self, periods=NIGHT, **tariff):
        settings = {"tariff": TariffSettings(0.3, periods, **tariff), "lease_ms": 48 * HOUR_MS, "timezone": "UTC"}
        self.site, self.observed = SiteDriver(date_s=EVENING_S, policy="lookahead", **settings), ObservedState()
        self.seq, self.now_ms, self.tariff = 0, 0, settings["tariff"]
        self.traits = {"kind": "charger"}
        self.hear(self.site.tick(0))

    def teach(self):
        past = [[EVENING_S / 3600 - 168 * week, 13, 12, 7.4, "regular"] for week in range(1, 9)]
        self.site.site.receive("gridhop/v1/sites/x/command/op", json.dumps({"do": "learn", "visits": past}).encode(), 0)
        return self

    def hear(self, messages):
        for topic, message in messages.items():
            self.observed.receive(f"gridhop/v1/{topic}", json.dumps(message).encode(), self.now_ms)

    def say(self, mode_w=0, **request):
        """Report a request, and then follow its grant. Returns the driver's view."""
        for _ in range(2):
            self.seq, self.now_ms = self.seq + 1, self.now_ms + 11_000
            told = report(self.seq, mode_w, request={"id": "r", "modes_w": AMPERES_W} | request, **self.traits)
            self.hear({"sites/x/report/cp": told})
            self.hear(self.site.say("cp", told, self.now_ms))
            mode_w = self.site.grant("cp")["mode_w"]
        return self.view

    @property
    def device(self):
        return device_view(self.observed, "cp", self.now_ms)

    @property
    def view(self):
        return driver_view(self.observed, self.device, EVENING_S + self.now_ms / 1000, self.tariff)


def test_a_regular_is_told_the_habit_on_which_the_car_waits():
    park = Overheard().teach()
    guess = park.say(tag="regular", delivered_wh=2000).guess
    assert (guess.is_habit, guess.energy_wh, guess.effect) == (True, 12_000, "waits")
    assert guess.leaves_ms == pytest.approx(13 * HOUR_MS, abs=60_000)
    assert park.device.reason == "Held back for cheaper power or for the sun"


@pytest.mark.parametrize(("wait_for", "shown"), [("regulars", None), ("anyone", (False, "waits"))])
def test_a_stranger_is_told_what_other_cars_do_only_if_the_car_waits_on_that(wait_for, shown):
    view = Overheard(wait_for=wait_for).teach().say(delivered_wh=8000)
    assert (view.guess and (view.guess.is_habit, view.guess.effect), view.opted_out) == (shown, None)


@pytest.mark.parametrize("stated", [{"at_once": True}, {"due_ms": 9 * HOUR_MS}])
def test_a_time_or_charge_now_replaces_the_guess(stated):
    assert Overheard().teach().say(tag="regular", delivered_wh=2000, **stated).guess is None


def test_the_next_driver_sees_nothing_of_a_plan_that_was_on_its_way_for_the_previous_car():
    park = Overheard().teach()
    assert park.say(tag="regular", delivered_wh=2000).guess
    late = {topic: park.site.last[topic] for topic in ("devices/cp/grant/x", "sites/x/plan")}
    park.hear({"sites/x/report/cp": report(9, request={"id": "next", "modes_w": AMPERES_W}, kind="charger")})
    park.now_ms += 5
    park.hear(late)
    assert (park.view.request, park.view.guess, park.view.cost_so_far) == ("next", None, None)


def test_a_car_that_is_held_for_the_peak_is_not_said_to_wait_for_a_price():
    park = Overheard(periods=(), demand_charge_per_kw=15, worth_per_kwh=1)
    view = park.say(energy_wh=8000, remaining_wh=8000, due_ms=4 * HOUR_MS)
    assert (view.why, park.device.reason) == ("peak", "Held back to keep the month's peak down")


def test_case_56_a_finished_charge_shows_its_cost_and_the_next_car_does_not():
    park = Overheard(periods=())
    park.traits["keeps_records"] = True  # as a bridge does, for which a top-up is part of the same charge
    for remaining_wh in (20_000, 300):
        park.say(7360, energy_wh=20_000, remaining_wh=remaining_wh)
    view = park.say(energy_wh=20_000, remaining_wh=0)
    assert (view.state, view.cost) == ("finished", pytest.approx(6))
    park.observed = ObservedState()  # the dashboard restarts
    park.hear({"sites/x/status": park.site.last["sites/x/status"]})
    park.now_ms += 16 * HOUR_MS  # a third of a lease, after which a site repeats its plan
    assert park.say(energy_wh=20_000, remaining_wh=0).cost == pytest.approx(6)
    park.say(7360, energy_wh=22_000, remaining_wh=2000)  # a top-up
    assert park.say(energy_wh=22_000, remaining_wh=0).cost == pytest.approx(6.6)
    assert not park.say(id="next", energy_wh=1, remaining_wh=0).cost


@pytest.mark.parametrize(
    ("tariff", "terms", "most"),
    [
        ({}, {"due_ms": 12 * HOUR_MS}, 20 * 0.3),
        ({"periods": (PricePeriod("19:00", "06:00", 0.1),)}, {"due_ms": 12 * HOUR_MS}, 7.36 * 0.3 + 12.64 * 0.1),
        ({}, {"due_ms": 3 * HOUR_MS}, None),  # before the night rate
        ({}, {"due_ms": 12 * HOUR_MS, "at_once": True}, None),
        ({"periods": ()}, {"due_ms": 12 * HOUR_MS}, None),
        ({"driver_price_per_kwh": 0.4}, {"due_ms": 12 * HOUR_MS}, None),
    ],
)
def test_a_cost_that_the_plan_may_still_raise_comes_with_the_most_that_it_can_be(tariff, terms, most):
    view = Overheard(**tariff).say(energy_wh=20_000, remaining_wh=20_000, **terms)
    assert view.cost_at_most == (most and pytest.approx(most, abs=0.02))
    assert (
        view.cost < view.cost_at_most
        if most
        else view.cost == pytest.approx(8 if tariff.get("driver_price_per_kwh") else 6, abs=0.02)
    )


def test_a_cost_that_counts_on_the_sun_is_at_most_that_of_power_from_the_grid():
    plan = SitePlan(0, 900, [0] * 4, [500, -7000, -7000, 500], [0] * 4, {}, price_per_kwh=[0.3] * 4)
    request, times = StatedRequest("r", (8000,), 3000, 3000), {"slot_ms": 900_000, "first_ms": 0}
    found = [
        most_cost_ahead(plan, TariffSettings(0.3, export_per_kwh=export), request, until_ms=until_ms, **times)
        for export, until_ms in ((0.08, HOUR_MS), (0.5, HOUR_MS), (0.08, 900_000))
    ]
    assert found == [pytest.approx(0.9), pytest.approx(1.5), None]


def teach(parks, stack, tag):
    """The card has come at this time on this weekday for eight weeks, and has taken 12 kWh in 10 hours."""
    login = ("operator", parks.logins.get("operator").password)
    probe = stack.enter_context(Probe(parks.port, "devices/operator/#", "sites/+/plan", login=login))
    past = [[time.time() / 3600 - 168 * week, 10, 12, 11, tag] for week in range(1, 9)]
    probe.ask("sites/depot/command/operator", {"do": "learn", "visits": past}, "devices/operator/answer/depot")
    return probe


def test_a_driver_sees_the_habit_overrides_it_and_opts_out_for_every_site(parks, page, stack):
    probe = teach(parks.start(), stack, "anna")
    parks.plug_in("cp1", "anna")
    page.set_viewport_size({"width": 360, "height": 740})
    page.goto(parks.url + parks.link("cp1"))
    guess, opt_out = page.locator("#guess"), page.get_by_label("Never guess for my card")
    expect(guess).to_contain_text(re.compile(r"You usually leave at \d+:\d\d and take about 12 kWh"))
    assert_fit_for_all(page)
    assert "anna" not in json.dumps(parks.get(parks.link("cp1") + "/state"))
    page.get_by_text("Don't wait, charge now").click()
    expect(guess).to_be_hidden()
    wait_for(lambda: parks.device("cp1")["at_once"] and parks.amps("cp1") == 16)

    def wait_until_planned(site, device, *, opted_out):
        plans = lambda: probe.seen(f"sites/{site}/plan")  # noqa: E731
        wait_for(lambda: plans() and plans()[-1]["assumed"].get(device, {}).get("opted_out") == opted_out)
        return plans()[-1]["assumed"][device]

    opt_out.check()
    assert not wait_until_planned("depot", "cp1", opted_out=True)["is_habit"]
    parks.unplug("cp1")
    expect(opt_out).to_be_hidden()
    parks.plug_in("cp3", "anna")
    wait_until_planned("mall", "cp3", opted_out=True)
    page.goto(parks.url + parks.link("cp3"))
    expect(opt_out).to_be_checked()
    opt_out.uncheck()
    wait_until_planned("mall", "cp3", opted_out=False)
    parks.plug_in("cp2", "anna")
    wait_until_planned("depot", "cp2", opted_out=False)


def test_opting_out_needs_the_link_the_request_shown_and_a_card_and_is_limited(parks):
    parks.start().plug_in("cp1", "anna")
    parks._running.do(parks.chargers["cp2"].plug_in, Car(CarTraits()), 3, OWN_TAG)  # a charge without a card
    wait_for(lambda: parks.device("cp2")["open"])
    link, shown = parks.link("cp1"), parks.device("cp1")["request"]

    def opt_out(request, at=link, opted_out=True):
        return parks.call("POST", f"{at}/opt-out", {"request": request, "opted_out": opted_out}, token=False)[0]

    assert [opt_out(shown, link[:-1]), opt_out("other"), opt_out(shown, opted_out="yes")] == [404, 409, 400]
    assert opt_out(parks.device("cp2")["request"], parks.link("cp2")) == 400
    assert [parks.get(parks.link(id) + "/state")["opted_out"] for id in ("cp1", "cp2")] == [False, None]
    wait_for(lambda: parks.amps("cp1"))
    assert (opt_out(shown), parks.get(f"{link}/state")["opted_out"]) == (204, True)
    assert 429 in [opt_out(shown) for _ in range(30)]
    assert "post" in parks.get("/openapi.json")["paths"]["/d/{link}/opt-out"]
