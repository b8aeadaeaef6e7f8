"""The HTTP routes of a site's page: the timeline of past and planned load, the month's totals, the export by tag."""

import time
from collections import defaultdict
from typing import Annotated
from zoneinfo import ZoneInfo

from aiohttp import web
from msgspec import Meta, Struct
from msgspec.structs import replace

from aggregator_service.mqtt.link import monotonic_ms
from aggregator_service.mqtt.operator_client import Operator
from aggregator_service.protocol.messages import SitePlan
from aggregator_service.settings.config import Config
from site_portal.bills import Bill, closed_requests, month_of, month_start_s
from site_portal.http import csv_response, json_response, query_of
from site_portal.observed_state import ObservedState
from site_portal.views import SiteView, site_views

MAX_BARS = 40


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


class Month(Struct):
    month: str
    total: Bill
    peak_w: int | None
    demand_charge: float | None


class TagQuery(Struct):
    site: str = ""
    month: Annotated[str, Meta(pattern=r"^(2[0-9]{3}-(0[1-9]|1[0-2]))?\Z")] = ""


class SiteRoutes:
    def __init__(self, config: Config, observed: ObservedState, operator: Operator) -> None:
        self._config, self._observed, self._operator = config, observed, operator
        self._tariffs = {site.id: site.tariff for site in config.sites}
        self._zone = ZoneInfo(config.timezone or "UTC")

    def routes(self) -> list[web.AbstractRouteDef]:
        return [
            web.get("/api/sites/{site}/timeline", self.timeline),
            web.get("/api/sites/{site}/month", self.month),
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
            reports, key=lambda device: (reports[device].kind == "simulated", device not in ahead_s, device)
        )
        bars = [Bars(d, reports[d].name or d, seen.charged_s.get(d, []), ahead_s.get(d, [])) for d in ranked[:MAX_BARS]]
        configured = [c.id for c in self._config.chargers if c.site == id]
        configured += [relay.id for relay in self._config.relays if relay.site == id]
        timeline = Timeline(
            now_s=time.time(),
            site=view,
            currency=tariff.currency if tariff else "",
            plan=plan and replace(plan, charging={}, cost_ahead={}, cost_so_far={}, assumed={}),
            bars=bars,
            more_bars=len(ranked) - len(bars),
            unheard=[device for device in configured if device not in observed.devices],
        )
        return json_response(timeline)

    async def month(self, request: web.Request) -> web.Response:
        site, month, total = self._require_site(request.match_info["site"]), month_of(time.time(), self._zone), Bill()
        async for row in closed_requests(self._operator, site, month_start_s(month, self._zone)):
            total.add(row)
        plan, tariff = self._observed.sites[site].plan, self._tariffs.get(site)
        peak_w = plan.peak_w if plan and (tariff or plan.peak_w) else None
        charge = tariff.demand_charge(peak_w / 1000) if tariff and peak_w is not None else None
        return json_response(Month(month, total, peak_w, charge or None))

    async def tags(self, request: web.Request) -> web.Response:
        query, bills = query_of(request, TagQuery), defaultdict[tuple[str, str, str], Bill](Bill)
        since_s = month_start_s(query.month, self._zone) if query.month else 0
        for site in [self._require_site(query.site)] if query.site else sorted(self._observed.sites):
            async for row in closed_requests(self._operator, site, since_s):
                if query.month in ("", month := month_of(row.ended_s, self._zone)):
                    bills[month, site, row.tag].add(row)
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
