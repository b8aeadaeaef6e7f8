"""Turns the requests of an imported scenario into the `learn` commands that teach them to a running site."""

from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

from aggregator_service.errors import InputError, suggest
from aggregator_service.protocol.messages import MAX_MESSAGE_BYTES, PastVisit, encode
from sim_devices.scenarios.scenario import Request, Scenario

MAX_VISITS = 5000
PAGE_BYTES = MAX_MESSAGE_BYTES - 128  # the rest is for the command's other fields
LEAST = 0.001  # hours or kWh that a visit may have


def past_visits(scenario: Scenario, from_site: str | None, zone: ZoneInfo) -> list[PastVisit]:
    """The latest charges at one site of the scenario, the oldest first. `zone` is that of the site that learns."""
    if scenario.start is None:
        raise InputError("start: missing, so the charges have no dates; use a scenario written by `gridhop import`")
    requests = _requests_at(scenario, from_site)
    if max(request.arrival for request in scenario.requests) * scenario.slot_hours <= 24:
        raise InputError("all cars arrive on one day, which teaches no habits; import more days, and without --fold")
    # A plain import gives each car its real departure and energy as its request. No driver stated those.
    has_times = any(request.departure not in (None, request.deadline) for request in requests)
    has_amounts = any(request.full_kwh not in (None, request.energy_kwh) for request in requests)
    start, hours, visits = datetime.fromisoformat(scenario.start), scenario.slot_hours, []
    for request in sorted(requests, key=lambda request: request.arrival)[-MAX_VISITS:]:
        has_amount = request.full_kwh is not None and not request.silent
        has_time = has_amount or request.departure not in (None, request.deadline)
        visit = PastVisit(
            arrived_h=round(_clock_hour(start, request.arrival * hours, zone), 4),
            stay_h=max(LEAST, round(((request.departure or request.deadline) - request.arrival) * hours, 4)),
            kwh=max(LEAST, round(request.need_kwh, 3)),
            top_kw=request.modes_kw[-1],
            tag=request.tag,
            stated_h=round((request.deadline - request.arrival) * hours, 4) if has_times and has_time else 0,
            stated_kwh=request.energy_kwh if has_amounts and has_amount else 0,
        )
        visits.append(visit)
    return visits


def pages(visits: list[PastVisit]) -> Iterator[list[PastVisit]]:
    """The visits in groups that each fit into one command."""
    page: list[PastVisit] = []
    page_bytes = 0
    for visit in visits:
        visit_bytes = len(encode(visit)) + 1
        if page_bytes + visit_bytes > PAGE_BYTES:
            yield page
            page, page_bytes = [], 0
        page.append(visit)
        page_bytes += visit_bytes
    yield page


def _requests_at(scenario: Scenario, site: str | None) -> list[Request]:
    ids = [each.id for each in scenario.sites]
    if site is None and len(ids) > 1:
        named = ", ".join(ids[:10]) + ", ..." * (len(ids) > 10)
        raise InputError(f"the scenario has {len(ids)} sites; choose one with --from-site: {named}")
    if (site := ids[0] if site is None else site) not in ids:
        raise InputError(f"--from-site: unknown site {site!r}{suggest(site, ids)}")
    if not (requests := [request for request in scenario.requests if request.site == site]):
        raise InputError(f"the site {site!r} has no charges")
    return requests


def _clock_hour(start: datetime, after_h: float, zone: ZoneInfo) -> float:
    """Hours since 1970 by the local clock.

    Records in UTC or in the site's own zone follow the site's clock, summer time included. Records without a zone, or
    from a place in another zone, keep their times of day.
    """
    moment = start + timedelta(hours=after_h)
    if start.tzinfo and start.utcoffset() in (timedelta(), start.astimezone(zone).utcoffset()):
        moment = moment.astimezone(zone)
    return moment.replace(tzinfo=UTC).timestamp() / 3600
