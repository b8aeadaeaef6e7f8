"""The site and device views that the portal builds from MQTT messages."""

import json
import re

import pytest

from site_portal.http import STATIC
from site_portal.observed_state import ObservedState
from site_portal.views import device_view, site_views
from tests.support.builders import SiteDriver, need, report
from tests.support.tools import REPOSITORY


def overheard(site, **reports):
    observed = ObservedState()
    observed.receive("gridhop/v1/sites/x/status", json.dumps(site.tick(0)["sites/x/status"]).encode(), 0)
    for id, told in reports.items():
        for topic, message in {f"sites/x/report/{id}": told, **site.say(id, told)}.items():
            observed.receive(f"gridhop/v1/{topic}", json.dumps(message).encode(), 0)
    return observed


@pytest.mark.parametrize(("cars", "is_full"), [(1, False), (3, True)])
def test_a_site_at_which_a_car_waits_has_no_room(cars, is_full):
    reports = {f"car{n}": report(request=need(energy_wh=1000, due_ms=9 * 10**7, modes_w=[4000])) for n in range(cars)}
    observed = overheard(site := SiteDriver(policy="lookahead"), **reports)
    site.say("car0", reports["car0"] | {"seq": 2, "mode_w": 4000})
    observed.receive("gridhop/v1/sites/x/status", json.dumps(site.status).encode(), 0)
    assert site_views(observed, 0)[0].full == is_full


def test_a_device_that_has_yet_to_switch_is_not_said_to_be_at_full_power():
    view = device_view(overheard(SiteDriver(), car=report()), "car", 0)
    assert (view.state, view.reason) == ("waiting", "Switching on")


def test_a_board_whose_health_makes_no_sense_is_served_and_shown_without_it():
    view = device_view(overheard(SiteDriver(), b1=report(kind="board", board="esp32")), "b1", 0)
    assert (view.reason, view.board) == ("Switching on", None)


def test_a_site_without_a_record_of_its_leases_counts_down():
    observed = overheard(SiteDriver(first_start=False))
    assert [site_views(observed, now_ms)[0].starts_in_ms for now_ms in (0, 5000)] == [31_100, 26_100]


def test_every_alarm_that_the_manual_names_says_what_to_do():
    named = re.findall(r"Alarm `(\w+)`", (REPOSITORY / "docs/operations.md").read_text())
    explained = re.findall(r'(?m)^  (\w+): \[".+", ".+"\],$', (STATIC / "alarms.js").read_text())
    assert len(named) > 5 and set(named) <= set(explained)
