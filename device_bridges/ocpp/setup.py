"""The calls that set up a charger when it connects or boots. The default profile is sent as early as possible."""

from collections.abc import Generator

from aggregator_service.settings.chargers import MAX_CONNECTORS
from device_bridges.ocpp import calls
from device_bridges.ocpp.frames import Payload
from device_bridges.ocpp.readings import MEASURANDS
from device_bridges.ocpp.station import Station

TOP_LEVEL = 10

# A generator that yields each call and is sent the answer, or None if no answer came.
Setup = Generator[calls.Call, Payload | None, None]


def set_up(station: Station, default_a: int, *, has_booted: bool) -> Setup:
    state, version = station.state, station.version
    is_unit_known = bool(station.quirks.unit or state.unit)
    is_new = not state.ever_took_default
    if is_new:
        unit, periods, connectors = calls.abilities((yield calls.ask_abilities(version)) or {})
        state.unit, state.one_period = unit or state.unit, periods == 1
        state.connectors, is_unit_known = max(state.connectors, connectors or 1), is_unit_known or bool(unit)
        station.restyle()
    yield from install_default(station, default_a, may_try_other_unit=not is_unit_known)
    if is_new and state.default_a is not None:
        yield from _clear_other_defaults(station, default_a)
    if not has_booted:  # after a mere reconnection, a charger sends neither message unasked
        yield calls.trigger(version, "StatusNotification")
        if not state.model:
            yield calls.trigger(version, "BootNotification")
    measurands = MEASURANDS if station.quirks.measurands is None else station.quirks.measurands
    wish = f"{state.model} {measurands} {station.ocpp.reading_seconds}"
    if state.configured_for != wish:  # once only, since some chargers reboot when they are configured
        state.configured_for = wish
        station.save()
        for choice in (measurands, measurands[:2]) if measurands else ():
            if calls.status((yield calls.set_measurands(version, choice)) or {}) != "Rejected":
                break
        yield calls.set_interval(version, station.ocpp.reading_seconds)


def _clear_other_defaults(station: Station, default_a: int) -> Setup:
    """Clear default profiles left by an earlier operator, which could outrank the bridge's.

    They are cleared by connector and by stack level, since clearing all at once would leave a moment with no limit.
    """
    version, has_cleared = station.version, False
    clears = [
        calls.clear_defaults(version, connector=number + 1)
        for number in range(min(MAX_CONNECTORS, station.state.connectors))
    ]
    clears += [
        calls.clear_defaults(version, level=level) for level in range(station.style.stack_level + 1, TOP_LEVEL + 1)
    ]
    for call in clears:
        if (answer := (yield call)) is None:
            break
        if calls.status(answer) == "Accepted":
            has_cleared = True
    if has_cleared:  # the charger may have cleared the bridge's default too
        yield from install_default(station, default_a)


def install_default(station: Station, amps: int, *, may_try_other_unit: bool = False) -> Setup:
    state, phases = station.state, len(station.config.phases)
    answer = yield calls.default_profile(station.style, amps, phases)
    if answer is not None and calls.status(answer) != "Accepted" and may_try_other_unit:
        state.unit = "W"
        station.restyle()
        answer = yield calls.default_profile(station.style, amps, phases)
        if calls.status(answer or {}) != "Accepted":
            state.unit = ""
            station.restyle()
    if answer is not None:
        is_taken = calls.status(answer) == "Accepted"
        state.default_a, station.default_answer = (amps, "") if is_taken else (None, calls.status(answer))
        if is_taken:
            state.ever_took_default = True
        station.save()
