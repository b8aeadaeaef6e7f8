"""Baseline: the least time to spare at top power first."""

from aggregator_service.scheduling.model import Plan, Snapshot
from aggregator_service.scheduling.modes import fill


def plan(site: Snapshot) -> Plan:
    hours = site.slot_hours
    return fill(site, lambda request: request.due_slots - request.remaining_kwh / (request.modes_kw[-1] * hours))
