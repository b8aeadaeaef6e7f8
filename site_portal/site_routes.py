"""The HTTP routes of a site's page: the timeline of past and planned load, a month's totals, and the exports."""

import time
from collections import defaultdict
from datetime import datetime
from functools import partial
from typing import Annotated
from zoneinfo import ZoneInfo

from aiohttp import web
from msgspec import Meta, Struct
from msgspec.structs import replace

from aggregator_service.accounts.saving import Saving
from aggregator_service.mqtt.link import monotonic_ms
from aggregator_service.mqtt.operator_client import Operator
from aggregator_service.protocol.accounts import card_of
from aggregator_service.protocol.messages import SitePlan
from aggregator_service.settings.config import Config
from site_portal.bills import billing_month, ended_charges, pages
from site_portal.chargers.alarms import DeviceAlarm, device_alarms
from site_portal.http import csv_response, json_response, query_of
from site_portal.month_totals import Bill, Savings, quarters_of, saving_of
from site_portal.observed_state import ObservedState
from site_portal.site_exports import dimming_rows, quarter_rows
from site_portal.text import natural_key
from site_portal.views import SiteView, device_views, site_views, unheard_views

MAX_BARS = 40

MonthName = Annotated[str, Meta(pattern=r"^(2[0-9]{3}-(0[1-9]|1[0-2]))?\Z")]


class Bars(Struct):
    """One device's past charging periods, as seen by this dashboard, and its planned ones. In Unix seconds."""

    id: str
    name: str
    past_s: list[list[float]]
    ahead_s: list[tuple[float, float]]


class Timeline(Struct):
    now_s: float
    site: SiteView
    currency: str
    plan: SitePlan | None  # without the entries for each device
    bars: list[Bars]
    more_bars: int
    unheard: list[str]  # configured chargers and relays that have sent no report
    device_alarms: list[DeviceAlarm]  # of this site, and about unknown ids


class MonthTotals(Struct):
    """A billing period, with the charges that ended in it."""

    month: str
    total: Bill
    peak_w: int | None
    demand_charge: float | None
    first_day: str
    last_day: str
    is_closed: bool
    currency: str
    billed_peak_w: int  # at least the tariff's least peak
    unmetered_quarters: int  # in which the main meter was silent, or the site was down
    saving: Saving | None  # compared with `equal-share`; None if too little energy can be compared
    is_saving_pending: bool  # `saving` does not yet cover the latest records
    months: list[str]  # that have records, newest first


class MonthQuery(Struct):
    month: MonthName = ""


class TagQuery(Struct):
    site: str = ""
    month: MonthName = ""


class SiteRoutes:
    def __init__(self, config: Config, observed: ObservedState, operator: Operator) -> None:
        self._config, self._observed, self._operator = config, observed, operator
        self._tariffs = {site.id: site.tariff for site in config.sites}
        self._zone = ZoneInfo(config.timezone or "UTC")
        self._savings = Savings()

    def routes(self) -> list[web.AbstractRouteDef]:
        return [
            web.get("/api/sites/{site}/timeline", self.timeline),
            web.get("/api/sites/{site}/month", self.month),
            web.get("/api/sites/{site}/quarters.csv", self.quarters),
            web.get("/api/sites/{site}/dimmings.csv", self.dimmings),
            web.get("/api/tags.csv", self.tags),
        ]

    async def timeline(self, request: web.Request) -> web.Response:
        observed, id = self._observed, self._require_site(request.match_info["site"])
        view, seen = next(site for site in site_views(observed, monotonic_ms()) if site.id == id), observed.sites[id]
        plan, tariff = seen.plan if view.state == "online" else None, self._tariffs.get(id)
        ahead_s = {
            device: [(plan.from_s + start * plan.slot_s, plan.from_s + end * plan.slot_s) for start, end in spans]
            for device, spans in (plan.charging.items() if plan else ())
            if plan
        }
        reports = {
            device: observed.devices[device].report for device in {*ahead_s, *seen.charged_s} & {*observed.devices}
        }
        ranked = sorted(
            reports,
            key=lambda device: (reports[device].kind == "simulated", device not in ahead_s, natural_key(device)),
        )
        bars = [Bars(d, reports[d].name or d, seen.charged_s.get(d, []), ahead_s.get(d, [])) for d in ranked[:MAX_BARS]]
        configured = [c.id for c in self._config.chargers if c.site == id]
        configured += [relay.id for relay in self._config.relays if relay.site == id]
        devices = device_views(observed, monotonic_ms(), id) + unheard_views(observed, monotonic_ms())
        timeline = Timeline(
            now_s=time.time(),
            site=view,
            currency=tariff.currency if tariff else "",
            plan=plan and replace(plan, charging={}, cost_ahead={}, cost_so_far={}, assumed={}),
            bars=bars,
            more_bars=len(ranked) - len(bars),
            unheard=sorted((device for device in configured if device not in observed.devices), key=natural_key),
            device_alarms=[alarm for alarm in device_alarms(observed, devices) if alarm.site in (id, "")],
        )
        return json_response(timeline)

    async def month(self, request: web.Request) -> web.Response:
        site, total = self._require_site(request.match_info["site"]), Bill()
        month, answer = await billing_month(self._operator, site, query_of(request, MonthQuery).month)
        async for charge in ended_charges(self._operator, site, month=month.name):
            total.add(charge)
        saving, is_pending = None, False
        # The fuses and the wiring come from the configuration, which need not list every site on the broker.
        if site in self._tariffs and (total.cost is not None or month.demand_charge_per_kw or month.demand_steps):
            work_out = partial(saving_of, self._config, self._operator, site, month)
            saving, is_pending = await self._savings.get((site, month.name), (total, month), work_out)
        totals = MonthTotals(
            month=month.name,
            total=total,
            peak_w=month.peak_w if month.peak_w or self._tariffs.get(site) else None,
            demand_charge=month.demand_charge or None,
            first_day=f"{datetime.fromtimestamp(month.from_s, self._zone):%Y-%m-%d}",
            last_day=f"{datetime.fromtimestamp(month.to_s - 1, self._zone):%Y-%m-%d}",
            is_closed=month.is_closed,
            currency=month.currency,
            billed_peak_w=month.billed_peak_w,
            unmetered_quarters=month.unmetered_quarters,
            saving=saving,
            is_saving_pending=is_pending,
            months=answer.months,
        )
        return json_response(totals)

    async def quarters(self, request: web.Request) -> web.Response:
        site = self._require_site(request.match_info["site"])
        month, _ = await billing_month(self._operator, site, query_of(request, MonthQuery).month)
        quarters = await quarters_of(self._operator, site, month.from_s, month.to_s)
        return csv_response(f"quarters-{month.name}.csv", quarter_rows(month, quarters, self._zone))

    async def dimmings(self, request: web.Request) -> web.Response:
        site, command = self._require_site(request.match_info["site"]), dict[str, object](do="dimmings")
        if name := query_of(request, MonthQuery).month:
            month, _ = await billing_month(self._operator, site, name)
            command |= {"from_s": month.from_s, "to_s": month.to_s}
        rows = [row async for page in pages(self._operator, site, command) for row in page.dimmings]
        return csv_response("dimmings.csv", dimming_rows(rows, self._zone))

    async def tags(self, request: web.Request) -> web.Response:
        query, bills = query_of(request, TagQuery), defaultdict[tuple[str, str, str], Bill](Bill)
        for site in [self._require_site(query.site)] if query.site else sorted(self._observed.sites):
            for month in [query.month] if query.month else (await billing_month(self._operator, site))[1].months:
                spellings: dict[str, str] = {}  # a card's row has the spelling of its latest charge
                async for charge in ended_charges(self._operator, site, month=month):
                    bills[month, site, spellings.setdefault(card_of(charge.tag), charge.tag)].add(charge)
        header = ["month", "site", "tag", "charges", "energy_kwh", "cost", "cost_at_once", "unpriced_kwh"]
        rows = [
            (*key, bill.charges, bill.energy_wh / 1000, bill.cost, bill.cost_at_once, bill.unpriced_wh / 1000)
            for key, bill in sorted(bills.items())
        ]
        return csv_response("tags.csv", [header, *rows])

    def _require_site(self, site: str) -> str:
        if site not in self._observed.sites:
            raise web.HTTPNotFound(reason="there is no such site")
        return site
