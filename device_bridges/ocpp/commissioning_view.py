"""Shows a connector to its running test."""

import math

from device_bridges.ocpp import calls
from device_bridges.ocpp.commissioning import View
from device_bridges.ocpp.connector_parts import ConnectorParts
from device_bridges.ocpp.goal import safe_a
from device_bridges.ocpp.limit import IGNORED_MS


def run_test(connector: ConnectorParts, now_ms: int) -> bool:
    """Take the connector's test, if it has one, a step further. Returns whether it still shapes the draw."""
    test = connector.agent.test
    if not (test and test.is_running):
        return test is not None and now_ms < test.recovered_ms
    station, limit, meter = connector.station, connector.evidence.limit, connector.evidence.meter
    problem = ""
    if connector.state.asking is None:
        problem = "No car is charging. Plug a car in, and show a card if the charger needs one."
    if station.style.profile == "none":
        problem = "This charger is sent no limits, and is only started and stopped."
    if station.is_offline(now_ms):
        problem = "The charger is not connected."
    if not test.findings and limit.state.disobeys == "ignores":  # a new test clears the earlier verdict
        limit.state.disobeys = ""
    charges = connector.state.charges
    latest = charges.open or (charges.ended[-1] if charges.ended else None)
    test.step(
        View(
            now_ms=now_ms,
            problem=problem,
            granted_a=connector.modes.amps(connector.agent.lease.mode_w),
            min_a=station.config.min_a,
            safe_a=safe_a(station, connector.agent, connector.modes),
            max_a=connector.modes.top_a,
            accepted_a=limit.accepted_a,
            refusal=station.default_answer or limit.refusal * (limit.retry.tries > 2),
            measured_a=meter.amps if now_ms - meter.read_ms < IGNORED_MS else None,
            read_ms=meter.read_ms,
            is_withheld=connector.evidence.statuses.name == "SuspendedEVSE",
            is_overruled=connector.modes.is_switched or connector.switch.stops.tries > 0,
            register_wh=latest.register_wh if latest else None,
            register_ms=station.memory.clock.instant_ms(latest.read_s) if latest else -math.inf,
            watts_per_a=connector.modes.watts(1),
            boots=station.boots,
            unit=station.style.unit,
            profile=station.style.profile,
        )
    )
    if test.wants_restart and charges.running and station.starts_freely:  # otherwise the driver's card is needed
        station.ask(calls.stop(station.version, charges.running.transaction))
    test.wants_restart = False
    return test.is_running or now_ms < test.recovered_ms
