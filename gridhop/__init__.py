"""Gridhop shares a site's limited power among its devices. These names are the Python interface."""

from aggregator_service.errors import InputError
from aggregator_service.scheduling.model import Snapshot, Waiting
from aggregator_service.scheduling.modes import fill
from gridhop.api import Result, simulate
from sim_devices.scenarios.scenario import Scenario, load_scenario

__all__ = ["InputError", "Result", "Scenario", "Snapshot", "Waiting", "fill", "load_scenario", "simulate"]
