"""The `gridhop.toml` that an operator would write for a scenario's sites and chargers."""

import json
import math
import tomllib
from collections.abc import Sequence

from aggregator_service.errors import InputError
from aggregator_service.settings.config import FORMAT, Config
from aggregator_service.settings.documents import to_record
from sim_devices.replay.calendar import WeeklyPeriod, weekly_periods
from sim_devices.replay.chargers.bays import Bay
from sim_devices.replay.names import wire_names
from sim_devices.scenarios.scenario import Scenario, Site

LEASE_SECONDS = 1800
METERED_LEASE_SECONDS = 900  # a site believes that its other load has fallen only after a third of a lease
READING_SECONDS = 120
METER_SECONDS = 30
METER_LAG_SECONDS = 2
METER_NOISE_W = 30
SIGNAL_SECONDS = 60
MONTH_HOURS = 730

Table = dict[str, object]

_HEADING = f"""\
# An installation for a replay through chargers. It differs from the defaults in its longer leases and rarer readings,
# which make the replay quick. For a real site, remove each `lease_seconds` and `reading_seconds`, and set the zone.
format = {FORMAT}
timezone = "UTC"
"""


def site_names(scenario: Scenario) -> dict[str, str]:
    return wire_names(site.id for site in scenario.sites)


def configuration_text(scenario: Scenario, bays: Sequence[Bay], policy: str) -> str:
    """Raises `InputError` for what a configuration cannot express."""
    names, sites = site_names(scenario), {site.id: site for site in scenario.sites}
    lease_s = METERED_LEASE_SECONDS if any(site.other_kw for site in scenario.sites) else LEASE_SECONDS
    parts = [f"{_HEADING}lease_seconds = {lease_s}\npolicy = {_value(policy)}\n"]
    parts.append(_table("[ocpp]", {"lease_seconds": lease_s, "reading_seconds": READING_SECONDS}))
    for index, site in enumerate(scenario.sites):
        name, circuits = names[site.id], _circuit_names(site)
        fuses = [
            {"id": circuits[c.id], "max_a": c.max_a, "parent": circuits.get(c.parent or "")} for c in site.circuits
        ]
        own = {"id": name, "volts": site.volts, "circuits": fuses or None}
        parts.append(_table("[[sites]]", own | _cap(scenario, site, name)))
        parts.append(_table("[sites.meter]", _meter(site, name)))
        parts.append(_table("[sites.tariff]", _tariff(scenario, site, name, index)))
    for bay in bays:
        kind, site = bay.kind, sites[bay.kind.site]
        charger = {
            "id": bay.id,
            "site": names[site.id],
            "max_a": kind.max_a,
            "min_a": None if kind.min_a == 6 else kind.min_a,
            "step_a": None if kind.step_a == 1 else kind.step_a,
            "phases": list(kind.phases),
            "circuit": kind.circuit and _circuit_names(site)[kind.circuit],
            "amps_per_kw": None if kind.volts == site.volts else 1000 / kind.volts / len(kind.phases),
        }
        parts.append(_table("[[chargers]]", charger))
    return "\n".join(filter(None, parts))


def parse_configuration(text: str) -> Config:
    return to_record(tomllib.loads(text), Config, "the scenario's installation")


def _circuit_names(site: Site) -> dict[str, str]:
    return wire_names(circuit.id for circuit in site.circuits)


def _cap(scenario: Scenario, site: Site, name: str) -> Table:
    """A cap that changes is a timetable if it repeats, and otherwise a signal from outside."""
    if not isinstance(site.cap_kw, tuple):
        return {"cap_kw": site.cap_kw}
    if weekly := weekly_periods(scenario, site.cap_kw):
        return {"cap_kw": weekly[0], "timetable": _periods(weekly[1], "cap_kw")}
    signal = {"topic": f"grid/{name}/cap", "unit": "kW", "silent_kw": min(site.cap_kw)}
    return {"cap_kw": max(site.cap_kw), "cap_signal": signal}


def _meter(site: Site, name: str) -> Table:
    if not site.other_kw:
        return {}
    return {
        "topic": f"meters/{name}",
        "power": ["0", "1", "2"] if site.circuits else None,
        "includes_devices": True,
        "worst_case_kw": max(0.1, site.own_peak_kw),
        "period_seconds": METER_SECONDS,
        "lag_seconds": METER_LAG_SECONDS,
        "max_age_seconds": 3 * METER_SECONDS,
        "noise_w": METER_NOISE_W,
    }


def _tariff(scenario: Scenario, site: Site, name: str, index: int) -> Table:
    """Prices that change are periods of the week if they repeat, and otherwise come from a feed."""
    tariff: Table = {"worth_per_kwh": scenario.worth_per_kwh} | _export(scenario, site, index)
    if site.demand_charge_per_kw:  # a scenario's charge is for its whole length, and a tariff's for a month
        months = max(1, round(scenario.slots * scenario.slot_hours / MONTH_HOURS))
        tariff["demand_charge_per_kw"] = round(site.demand_charge_per_kw / months, 6)
    if not isinstance(prices := site.price_per_kwh, tuple):
        return tariff | {"price_per_kwh": prices or None}
    if "export_at_feed_price" not in tariff and (weekly := weekly_periods(scenario, prices)):
        return tariff | {"price_per_kwh": weekly[0], "periods": _periods(weekly[1], "price_per_kwh")}
    most = max(20, math.ceil(max(map(abs, prices))))
    return tariff | {"feed": {"kind": "mqtt", "topic": f"prices/{name}", "max_price_per_kwh": most}}


def _export(scenario: Scenario, site: Site, index: int) -> Table:
    slots = range(scenario.slots)
    if len(exports := {site.export_at(slot) for slot in slots}) == 1:
        return {"export_per_kwh": exports.pop() or None}
    if len(margins := {round(site.export_at(slot) - site.price_at(slot), 6) for slot in slots}) == 1:
        return {"export_per_kwh": margins.pop(), "export_at_feed_price": True}
    raise InputError(
        f"sites[{index}].export_per_kwh: a site's tariff has one export price, or the price plus a fixed amount"
    )


def _periods(periods: Sequence[WeeklyPeriod], key: str) -> list[Table]:
    return [{"from": start, "to": end, key: value, "days": days} for start, end, days, value in periods]


def _table(header: str, table: Table) -> str:
    lines = [f"{key} = {_value(value)}\n" for key, value in table.items() if value is not None]
    return "".join([f"{header}\n", *lines]) if lines else ""


def _value(value: object) -> str:
    """TOML for a value. Texts here are ids and topics, which JSON and TOML write alike."""
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_value(each)}" for key, each in value.items() if each is not None) + " }"
    if isinstance(value, list) and value and isinstance(value[0], dict):
        return "[\n" + "".join(f"  {_value(each)},\n" for each in value) + "]"
    return json.dumps(value)
