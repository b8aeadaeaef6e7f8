"""Baseline: the nearest deadline first."""

from aggregator_service.scheduling.model import Plan, Snapshot
from aggregator_service.scheduling.modes import fill


def plan(site: Snapshot) -> Plan:
    return fill(site, lambda request: request.due_slots)
