"""The `lookahead` policy's entry point: it plans by expected net cost with a tariff, and otherwise by deadlines."""

from aggregator_service.scheduling.cost_forecast import Series
from aggregator_service.scheduling.lookahead import packing, peak
from aggregator_service.scheduling.lookahead.booking import book
from aggregator_service.scheduling.lookahead.needs import Needs
from aggregator_service.scheduling.lookahead.sharing import share
from aggregator_service.scheduling.model import Plan, Snapshot


def plan(site: Snapshot) -> Plan:
    if (prospects := site.prospects) is None or not site.requests:
        return packing.plan(site)
    needs = Needs(site, prospects)
    level_kw = peak.level_kw(prospects, needs, site.slot_hours)
    return share(site, prospects, needs, book(site, prospects, needs, level_kw), level_kw)


def bookings_kwh(site: Snapshot) -> dict[str, Series]:
    """Return the kWh booked for each request in each slot. Empty unless the site plans by cost."""
    if (prospects := site.prospects) is None or not site.requests:
        return {}
    needs = Needs(site, prospects)
    booked_kwh = book(site, prospects, needs, peak.level_kw(prospects, needs, site.slot_hours))
    return {request.id: kwh for request, kwh in zip(needs.requests, booked_kwh, strict=True)}
