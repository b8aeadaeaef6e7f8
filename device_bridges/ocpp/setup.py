"""The calls that set up a charger when it connects or boots. The default profile is sent as early as possible."""

from collections.abc import Generator, Iterator
from itertools import product

from aggregator_service.settings.chargers import MAX_CONNECTORS
from device_bridges.ocpp import calls
from device_bridges.ocpp.frames import Payload
from device_bridges.ocpp.readings import MEASURANDS
from device_bridges.ocpp.station import Station

USUAL_TOP_LEVEL = 20  # of a charger that does not say
MAX_CLEARED_LEVELS = 32
FAILED_DEFAULTS = 3  # in a row, before a charger that has once taken the default counts as taking no limits

# A generator that yields each call and is sent the answer, or None if no answer came.
Setup = Generator[calls.Call, Payload | None, None]
# The same, ending with the answer's status.
Attempt = Generator[calls.Call, Payload | None, str | None]


def set_up(station: Station, default_a: int) -> Setup:
    state, version = station.state, station.version
    is_new = not state.ever_took_default
    if is_new:
        yield from _ask_abilities(station)
    if station.style.profile == "none":
        yield from _withdraw_default(station)
    else:
        yield from install_default(station, default_a)
    if not (station.has_booted or state.model):  # after a mere reconnection, a charger does not say what it is
        yield calls.trigger(version, "BootNotification")
    yield from _configure_readings(station)
    if (is_new or state.owes_clearing) and version == "2.0.1":
        yield from _find_connectors(station)
    if state.owes_clearing and state.default_a is not None:
        yield from _clear_other_defaults(station, default_a)


def install_default(station: Station, amps: int) -> Setup:
    """A charger that refuses the default profile is offered its other forms, and then cleared of rival profiles."""
    state = station.state
    status = yield from _send_default(station, amps)
    is_settled = state.ever_took_default and station.default_failures < FAILED_DEFAULTS - 1
    if status not in ("Accepted", None) and not is_settled:
        status = yield from _try_other_forms(station, amps, status)
    if status == "Accepted":
        state.owes_clearing |= not state.ever_took_default
        state.default_a, state.ever_took_default, state.refuses_default = amps, True, False
        station.default_answer, station.default_failures = "", 0
    elif status or state.default_a != amps:
        state.default_a, station.default_answer = None, status or ""
        station.default_failures += 1
        state.refuses_default |= station.default_failures >= (FAILED_DEFAULTS if state.ever_took_default else 1)
    station.save()


def replace_defaults(station: Station, amps: int) -> Setup:
    """Clear every default profile, the bridge's own too, for a charger that draws as if that one were not there."""
    station.state.default_a = None
    station.save()
    yield calls.clear_defaults(station.version)
    yield from install_default(station, amps)


def _ask_abilities(station: Station) -> Setup:
    state = station.state
    able = calls.abilities((yield calls.ask_abilities(station.version)) or {})
    state.unit, state.one_period = able.unit or state.unit, able.periods == 1
    state.connectors = min(MAX_CONNECTORS, max(state.connectors, able.connectors or 1))
    state.top_level, state.stack_level = able.top_level, able.top_level or 0
    station.restyle()


def _send_default(station: Station, amps: int) -> Attempt:
    config, numbers = station.config, range(1, station.state.connectors + 1)
    for number in numbers if station.state.default_on_each else (0,):
        phases = min(len(config.phases_of(each)) for each in ((number,) if number else numbers))
        if (answer := (yield calls.default_profile(station.style, amps, phases, number))) is None:
            return None
        if (status := calls.status(answer)) != "Accepted":
            return status
    return "Accepted"


def _try_other_forms(station: Station, amps: int, refusal: str | None) -> Attempt:
    state = station.state
    usual = state.default_on_each, state.unit, state.omits_phases, state.stack_level
    status = refusal
    try:
        for _ in _other_forms(station):
            if (status := (yield from _send_default(station, amps))) in ("Accepted", None):
                break
    finally:
        if status != "Accepted":
            state.default_on_each, state.unit, state.omits_phases, state.stack_level = usual
            station.restyle()
    if status not in ("Accepted", None) and not state.ever_took_default:  # in 2.0.1 a rival profile blocks its level
        answer = yield calls.clear_defaults(station.version)
        if calls.status(answer or {}) == "Accepted":
            return (yield from _send_default(station, amps))
    return status


def _other_forms(station: Station) -> Iterator[None]:
    """Put the station into each form of the default profile in turn, the likeliest first."""
    state, tried = station.state, {(station.state.default_on_each, station.style)}
    units = [(unit, omits) for unit in ([state.unit] if state.unit else ["A", "W"]) for omits in (False, True)]
    for is_each, (unit, omits), level in product((False, True), units, (state.stack_level, 0)):
        state.default_on_each, state.unit, state.stack_level = is_each, unit, level
        state.omits_phases = omits and (station.quirks.unit or unit) == "W"
        station.restyle()
        if (is_each, station.style) not in tried:
            tried.add((is_each, station.style))
            yield


def _withdraw_default(station: Station) -> Setup:
    """A charger that gets no leases would stay at the default's 0 A for ever."""
    state = station.state
    if state.ever_took_default and (yield calls.clear_defaults(station.version)) is not None:
        state.ever_took_default, state.default_a = False, None
        station.save()


def _configure_readings(station: Station) -> Setup:
    """Once only, since some chargers reboot when they are configured."""
    state, version = station.state, station.version
    measurands = MEASURANDS if station.quirks.measurands is None else station.quirks.measurands
    wish = f"{state.model} {measurands} {station.ocpp.reading_seconds}"
    if state.configured_for == wish:
        return
    state.configured_for = wish
    station.save()
    for choice in (measurands, measurands[:2]) if measurands else ():
        if calls.status((yield calls.set_measurands(version, choice)) or {}) != "Rejected":
            break
    yield calls.set_interval(version, station.ocpp.reading_seconds)


def _find_connectors(station: Station) -> Setup:
    """A charger on 2.0.1 has no request for the status of all its connectors."""
    for number in range(station.state.connectors + 1, MAX_CONNECTORS + 1):
        if calls.status((yield calls.trigger("2.0.1", "StatusNotification", number, 1)) or {}) != "Accepted":
            return


def _clear_other_defaults(station: Station, default_a: int) -> Setup:
    """Clear default profiles left by an earlier controller, which could outrank the bridge's.

    They are cleared by connector and by stack level, since clearing all at once would leave a moment with no limit.
    """
    state, version, has_cleared = station.state, station.version, False
    top_level = USUAL_TOP_LEVEL if state.top_level is None else state.top_level
    numbers = () if state.default_on_each else range(1, state.connectors + 1)
    clears = [calls.clear_defaults(version, connector=number) for number in numbers]
    levels = range(station.style.stack_level + 1, top_level + 1)[:MAX_CLEARED_LEVELS]
    for call in clears + [calls.clear_defaults(version, level=level) for level in levels]:
        if (answer := (yield call)) is None:
            break
        has_cleared |= calls.status(answer) == "Accepted"
    state.owes_clearing = False
    station.save()
    if has_cleared:  # the charger may have cleared the bridge's default too
        yield from install_default(station, default_a)
