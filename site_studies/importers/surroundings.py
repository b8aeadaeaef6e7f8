"""Adds to an imported scenario what the records lack: the tariff, other load, solar output and main fuse."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
from msgspec.structs import replace

from aggregator_service.circuits.tree import USUAL_VOLTS, Circuit
from aggregator_service.errors import InputError
from aggregator_service.scheduling.curves import Array
from aggregator_service.settings.documents import read_toml, to_record
from aggregator_service.settings.tariff import TariffSettings
from sim_devices.scenarios.scenario import Scenario
from site_studies.importers.records import ReadOptions
from site_studies.importers.series import read_series

HOURS_A_MONTH = 730.5
MAX_VALUES = 20_000_000  # in one list for each site
LARGEST = 1e6


@dataclass(frozen=True)
class Surroundings:
    tariff: Path | None = None
    price_per_kwh: float | None = None
    prices: Path | None = None
    other_load: Path | None = None
    solar: Path | None = None
    fuse_a: float | None = None


def surround(
    scenario: Scenario,
    start: datetime,
    given: Surroundings,
    options: ReadOptions,
    note: Callable[[str], None],
    *,
    has_cap: bool,
) -> Scenario:
    """Return the scenario with the same tariff, other load, solar output and fuse at every site."""
    slot_s = scenario.slot_minutes * 60
    starts_s = start.replace(tzinfo=start.tzinfo or UTC).timestamp() + slot_s * np.arange(scenario.slots)

    def means(path: Path | None, kind: str) -> Array:
        def say(text: str) -> None:
            note(f"{path}: {text}")

        try:
            values = (
                read_series(path, kind, start.tzinfo, options, say).means(starts_s, slot_s, say)
                if path
                else 0 * starts_s
            )
        except InputError as error:
            raise InputError(str(error) if str(error).startswith(str(path)) else f"{path}: {error}") from error
        if np.abs(values).max() > LARGEST:
            raise InputError(f"{path}: it has values past {LARGEST:g}; check its unit (--unit {kind}=UNIT)")
        return values

    other_kw = means(given.other_load, "other-load") - np.abs(means(given.solar, "solar"))
    tariff, spots = _tariff(given), means(given.prices, "prices").tolist()
    clocks = (datetime.fromtimestamp(at_s, start.tzinfo or UTC) for at_s in (starts_s + slot_s / 2).tolist())
    prices = np.array([tariff.price_at(clock, spot) for clock, spot in zip(clocks, spots, strict=True)])
    shared = {
        "other_kw": _values(other_kw, 3),
        "price_per_kwh": _values(prices, 5),
        "export_per_kwh": tariff.export_per_kwh,
    }
    if (
        any(isinstance(values, tuple) for values in shared.values())
        and len(scenario.sites) * scenario.slots > MAX_VALUES
    ):
        raise InputError(
            f"{len(scenario.sites)} sites over {scenario.slots} slots are too many for a time series; use --sites"
        )
    demand_charge_per_kw = _demand_charge_per_kw(tariff, scenario.slots * scenario.slot_hours / HOURS_A_MONTH, note)
    circuits = (Circuit("main", given.fuse_a),) if given.fuse_a else ()
    if given.fuse_a:
        note(f"The main fuse takes {given.fuse_a:g} A on each of three phases, which each car loads evenly.")
    if not has_cap and (given.fuse_a or given.other_load):
        note(
            "In place of that cap, each site's cap is "
            + ("what its fuse takes." if given.fuse_a else "that cap plus the peak of its other load.")
        )
    if len(scenario.sites) > 1 and (given.other_load or given.solar or given.fuse_a):
        note("Every site gets the same other load, sun and fuse.")
    sites, fuse_kw = [], 3 * USUAL_VOLTS * (given.fuse_a or 0) / 1000
    for site in scenario.sites:
        cap_kw = site.cap_at(0)
        if not has_cap:
            cap_kw = min(LARGEST, fuse_kw or cap_kw + math.ceil(max(0, other_kw.max())))
        sites.append(
            replace(site, cap_kw=cap_kw, circuits=circuits, demand_charge_per_kw=demand_charge_per_kw, **shared)
        )
    is_priced = sites[0].is_priced
    return replace(
        scenario, sites=tuple(sites), worth_per_kwh=tariff.worth_per_kwh if is_priced else scenario.worth_per_kwh
    )


def _tariff(given: Surroundings) -> TariffSettings:
    """Read the keys of `[sites.tariff]` from a file that has them alone, under `[tariff]`, or in a configuration."""
    tariff = TariffSettings()
    if given.tariff:
        data = read_toml(given.tariff)
        if not data:
            raise InputError(f"{given.tariff}: it is empty; expected the keys of [sites.tariff], such as price_per_kwh")
        sites = data.get("sites", [])
        tables = [
            t for t in (data, *(sites if isinstance(sites, list) else [sites])) if isinstance(t, dict) and "tariff" in t
        ]
        if "sites" in data and not tables:
            raise InputError(f"{given.tariff}: none of its sites has a tariff")
        tariff = to_record(tables[0]["tariff"] if tables else data, TariffSettings, given.tariff)
        if tariff.feed and not given.prices:
            raise InputError(f"{given.tariff}: feed: past prices are not fetched; give them with --prices FILE")
    return tariff if given.price_per_kwh is None else replace(tariff, price_per_kwh=given.price_per_kwh)


def _demand_charge_per_kw(tariff: TariffSettings, months: float, note: Callable[[str], None]) -> float:
    monthly, steps = tariff.demand_charge_per_kw, tariff.demand_steps
    if len(steps) > 1:
        monthly = (steps[-1].price - steps[0].price) / (steps[-1].up_to_kw - steps[0].up_to_kw)
        note(f"The demand charge's steps are taken as an even {monthly:.4g} for each kW.")
    if monthly:
        note(
            f"Each of the {months:.1f} months is billed for the highest peak of them all, which overstates that charge."
        )
    return min(LARGEST, round(monthly * months, 4))


def _values(values: Array, digits: int) -> float | tuple[float, ...]:
    rounded = values.round(digits) + 0.0
    return float(rounded[0]) if rounded.min() == rounded.max() else tuple(rounded.tolist())
