"""Baseline: the most remaining energy first."""

from aggregator_service.scheduling.model import Plan, Snapshot
from aggregator_service.scheduling.modes import fill


def plan(site: Snapshot) -> Plan:
    return fill(site, lambda request: -request.remaining_kwh)
