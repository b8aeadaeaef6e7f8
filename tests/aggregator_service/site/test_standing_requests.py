from datetime import datetime
from zoneinfo import ZoneInfo

import pytest

from aggregator_service.settings.standing import StandingRequest
from tests.support.builders import SiteDriver, need, report

WEEKDAYS = ("mon", "tue", "wed", "thu", "fri")
OSLO = ZoneInfo("Europe/Oslo")


def date_s(text):
    return datetime.fromisoformat(text).replace(tzinfo=OSLO).timestamp()


@pytest.mark.parametrize(
    ("start", "days", "now", "hours"),
    [
        (None, WEEKDAYS, "2027-01-14T22:00", 8),
        (None, WEEKDAYS, "2027-01-15T06:00", None),
        (None, WEEKDAYS, "2027-01-17T06:00", 24),
        ("22:00", WEEKDAYS, "2027-01-14T21:59", None),
        ("22:00", WEEKDAYS, "2027-01-15T05:00", 1),
        ("22:00", ("sun",), "2027-03-27T22:00", 7),
        ("22:00", ("sun",), "2027-10-30T22:00", 9),
    ],
)
def test_it_is_open_from_its_start_to_its_deadline_by_the_clock_on_the_wall(start, days, now, hours):
    due = StandingRequest("heater", 6, "06:00", start, days).deadline("Europe/Oslo", date_s(now))
    assert (due and (due.timestamp() - date_s(now)) / 3600) == hours


def test_any_device_is_told_and_yesterdays_unmet_request_makes_way():
    standing = (StandingRequest("board", 6, "06:00"),)
    site = SiteDriver(date_s=date_s("2027-01-14T22:00"), standing=standing, timezone="Europe/Oslo")
    told = site.say("board", report(request=need(id="standing-20270114-0600")), 1000)["devices/board/command"]
    assert (told["do"], told["id"]) == ("cancel", "standing-20270114-0600")
    told = site.say("board", report(2, request=None), 2000)["devices/board/command"]
    assert told == {"do": "start", "id": "standing-20270115-0600", "energy_wh": 6000, "due_ms": 8 * 3_600_000 - 2000}
    assert "devices/board/command" not in site.say("board", report(3, request=need(id="the-owners")), 40_000)
