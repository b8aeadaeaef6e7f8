"""A site's month and its exports, from a site that answers from a fixed journal, one record to a page."""

import asyncio
import csv
import json
from datetime import datetime
from types import SimpleNamespace

import pytest
from aiohttp.test_utils import make_mocked_request
from msgspec.structs import replace

from aggregator_service.errors import InputError, RunError
from aggregator_service.protocol.accounts import Charge, Dimming, Line, Month, Price, Quarter
from aggregator_service.protocol.messages import Answer
from aggregator_service.settings.config import Config, SiteConfig
from aggregator_service.settings.tariff import TariffSettings
from site_portal import month_totals
from site_portal.month_totals import Savings
from site_portal.site_routes import SiteRoutes

START_S, END_S = (datetime.fromisoformat(day).timestamp() for day in ("2026-10-15T00:00+02", "2026-11-15T00:00+01"))
OCTOBER = Month(
    name="2026-10",
    from_s=START_S,
    to_s=END_S,
    is_closed=True,
    peak_w=4000,
    demand_charge=40,
    demand_charge_per_kw=10,
    peak_windows_s=[(START_S + 900, START_S + 1800)],
    unmetered_quarters=3,
)


def quarter(number, price=0.1, **more):
    from_s = START_S + 900 * number
    whole = Quarter(from_s, from_s + 900, [Price(from_s, price, 0)], 11_000, meter="other", metered=1)
    return replace(whole, **more)


def charge(tag, **more):
    times = {"asked_s": START_S, "ended_s": START_S + 1800}
    return Charge(number=1, device="cp", name="", request="r", tag=tag, delivered_wh=1000, cost=0.1, **times, **more)


class Site:
    def __init__(self):
        self.asked = []
        self.months = {"2026-11": Month(name="2026-11", from_s=END_S, to_s=END_S + 30 * 86_400), "2026-10": OCTOBER}
        waited = charge("04A1B2C3", modes_w=(4000,), lines=[Line(round(1000 * START_S) + 900_000, 0, 1000)])
        self.charges = {"2026-10": [waited, charge("04a1b2c3")], "2026-11": [charge("bo")]}
        gaps = [quarter(2, metered=0.8, bridged=0.2), quarter(3, metered=0), quarter(6, cap_w=None, metered=0)]
        self.quarters = [quarter(0, 0.5), quarter(1, devices_wh=1000), *gaps]
        self.dimmings = [
            Dimming(from_s=START_S, to_s=START_S + 900, limit_w=4200, highest_w=11_000, mean_w=4150, over_s=8),
            Dimming(from_s=END_S, to_s=END_S + 60, limit_w=0, is_silent=True, unmeasured_s=60),
        ]
        # Today's tariff is not the one that October had.
        sites = (SiteConfig("x", 11, tariff=TariffSettings(demand_charge_per_kw=99)),)
        config = Config(1, sites, timezone="Europe/Oslo")
        self._routes = SiteRoutes(config, SimpleNamespace(sites={"x": None}), self)

    async def tell_site(self, _site, command):
        self.asked.append(command)
        if (kind := command["do"]) == "months":
            return Answer(True, month=self.months[command["month"] or "2026-11"], months=list(self.months))
        if kind == "charges":
            rows = self.charges[command["month"]]
        else:
            from_s, to_s = command.get("from_s", 0), command.get("to_s", 10**11)
            rows = [row for row in getattr(self, kind) if from_s <= row.from_s < to_s]
        last = min(command["before"], len(rows)) - 1
        return Answer(True, next=last if last > 0 else None, **{kind: rows[last : last + 1]})

    def get(self, route, query=""):
        request = make_mocked_request("GET", f"/?{query}", match_info={"site": "x"})
        text = asyncio.run(getattr(self._routes, route)(request)).body.decode("utf-8-sig")
        return json.loads(text) if route == "month" else list(csv.DictReader(text.splitlines()))


def test_an_earlier_month_has_its_own_days_demand_charge_and_saving():
    month = Site().get("month", "month=2026-10")
    assert (month["first_day"], month["last_day"]) == ("2026-10-15", "2026-11-14")
    assert (month["total"]["charges"], month["total"]["cost"], month["demand_charge"]) == (2, 0.2, 40)
    assert (month["months"], month["unmetered_quarters"]) == (["2026-11", "2026-10"], 3)
    assert (month["saving"]["charges"], month["saving"]["energy_cost"], month["is_saving_pending"]) == (1, 0.4, False)


@pytest.mark.parametrize("route", ["month", "quarters", "dimmings"])
def test_a_month_that_does_not_exist_is_refused(route):
    with pytest.raises(InputError, match="month"):
        Site().get(route, "month=2026-13")


def test_the_saving_is_worked_out_again_only_when_the_month_has_changed():
    site = Site()
    for _ in range(2):
        site.get("month", "month=2026-10")
    assert sum(bool(command.get("lines")) for command in site.asked) == 2  # the pages of one pass
    site.charges["2026-10"].append(replace(site.charges["2026-10"][0], number=2))
    assert site.get("month", "month=2026-10")["saving"]["charges"] == 2


def test_a_slow_saving_does_not_hold_up_the_page_and_a_failed_one_is_tried_again(monkeypatch):
    monkeypatch.setattr(month_totals, "WAIT_S", 0.001)

    async def play():
        savings, outcomes = Savings(), asyncio.Queue()

        async def work_out():
            if isinstance(outcome := await outcomes.get(), RunError):
                raise outcome
            return outcome

        async def get(outcome=None):
            if outcome:
                outcomes.put_nowait(outcome)
                await asyncio.sleep(0)
            return await savings.get(("x", "2026-10"), "basis", work_out)

        assert await get() == (None, True)
        with pytest.raises(RunError):
            await get(RunError("site x does not answer"))
        assert [await get(), await get("saving")] == [(None, True), ("saving", False)]

    asyncio.run(play())


def test_case_55_a_card_has_one_row_in_each_billing_period_however_it_is_spelt():
    site = Site()
    rows = [(row["month"], row["tag"], row["charges"]) for row in site.get("tags")]
    assert rows == [("2026-10", "04a1b2c3", "2"), ("2026-11", "bo", "1")]
    site.asked.clear()
    assert len(site.get("tags", "month=2026-11")) == 1
    assert {command["month"] for command in site.asked} == {"2026-11"}


def test_the_quarters_of_a_month_have_their_gaps_marked():
    rows = Site().get("quarters", "month=2026-10")
    assert [(row["from"][11:], row["gap"], row["import_kwh"], row["sets_peak"]) for row in rows] == [
        ("00:00:00+02:00", "", "0.0", ""),
        ("00:15:00+02:00", "", "1.0", "yes"),
        ("00:30:00+02:00", "meter partly silent", "0.0", ""),
        ("00:45:00+02:00", "meter silent", "", ""),
        ("01:00:00+02:00", "site down", "", ""),
        ("01:30:00+02:00", "site down", "", ""),
    ]


def test_the_dimming_log_has_local_times_the_limit_and_the_measured_draw():
    columns = ("from", "limit_kw", "cause", "highest_kw", "mean_kw", "over_limit_s", "unmeasured_s")
    assert [[row[column] for column in columns] for row in Site().get("dimmings")] == [
        ["2026-10-15T00:00:00+02:00", "4.2", "signal", "11.0", "4.15", "8", "0"],
        ["2026-11-15T00:00:00+01:00", "0.0", "signal silent", "", "", "0", "60"],
    ]
    assert len(Site().get("dimmings", "month=2026-10")) == 1
