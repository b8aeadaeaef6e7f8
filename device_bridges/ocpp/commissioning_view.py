"""Shows a connector to its running test."""

from typing import TYPE_CHECKING

from device_bridges.ocpp.commissioning import View
from device_bridges.ocpp.goal import safe_a
from device_bridges.ocpp.limit import IGNORED_MS

if TYPE_CHECKING:
    from device_bridges.ocpp.connector import Connector


def run_test(connector: "Connector", now_ms: int) -> bool:
    """Take the connector's test, if it has one, a step further. Returns whether it is still running."""
    test = connector.agent.test
    if not (test and test.is_running):
        return False
    station, limit, meter = connector.station, connector.evidence.limit, connector.evidence.meter
    problem = "" if connector.charge else "No car is charging. Plug a car in, and show a card if the charger needs one."
    if station.style.profile == "none":
        problem = "This charger is sent no limits, and is only started and stopped."
    if station.is_offline(now_ms):
        problem = "The charger is not connected."
    if not test.findings and limit.state.disobeys == "ignores":  # a new test clears the earlier verdict
        limit.state.disobeys = ""
    test.step(
        View(
            now_ms=now_ms,
            problem=problem,
            granted_a=connector.modes.amps(connector.agent.lease.mode_w),
            min_a=station.config.min_a,
            safe_a=safe_a(station, connector.agent, connector.modes),
            accepted_a=limit.accepted_a,
            refusal=station.default_answer or limit.refusal * (limit.retry.tries > 2),
            measured_a=meter.amps if now_ms - meter.read_ms < IGNORED_MS else None,
            read_ms=meter.read_ms,
            unit=station.style.unit,
            profile=station.style.profile,
        )
    )
    return test.is_running
