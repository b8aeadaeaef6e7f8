"""Describes the supply that a site needs, in sentences and in a table."""

from collections.abc import Sequence

from sim_devices.scenarios.scenario import Scenario
from site_studies.sizing.site_supply import Need, SiteSupply


def sentence(supply: SiteSupply, wanted: float, is_alone: bool = False) -> str:
    ours, equal, unmanaged = supply.gridhop, supply.equal_share, supply.unmanaged
    # S0 is the importer's name for an unnamed site.
    name = "The site" if is_alone and supply.site == "s0" else supply.site
    text = (
        f"{name} needs {_size(ours)} with Gridhop, against {_size(equal)} with equal sharing and "
        f"{_size(unmanaged)} with no management."
    )
    if ours.yearly_bill is not None:
        bills = (f"{need.yearly_bill:,.0f}" for need in (ours, equal, unmanaged))
        text += " Charging then costs {} a year, against {} and {}.".format(*bills)
    if unmanaged.on_time - ours.on_time > 1 - wanted + 1e-4:
        text += f" Only {ours.on_time:.1%} of the energy is then on time: cars leave while it waits for prices."
    if supply.silent_requests == supply.requests:
        return f"{text} That is with drivers who state nothing."
    basis = "with what drivers typed" if supply.is_as_typed else "if drivers state their departure truly"
    if supply.silent_requests:
        basis += f", apart from {supply.silent_requests:,} of {supply.requests:,} charges with nothing stated"
    return f"{text} That is {basis}; if they state nothing, it needs {_size(supply.nothing_stated)}."


def assumptions(scenario: Scenario, wanted: float) -> str:
    parts = [
        f"Each supply is the smallest that makes at most {100 - 100 * wanted:.3g} % more of the energy late than "
        "no limit would, other load included. A fuse is the next standard one, on each of three phases.",
        "Each site is sized by itself, as if no car moved." * bool(scenario.routes),
        "A bill is what charging adds to the site's bill, scaled from the days of its records to a year."
        if any(site.is_priced for site in scenario.sites)
        else "For the bill, import the records with --price-per-kwh, --tariff or --prices.",
    ]
    return " ".join(filter(None, parts))


def supply_table(supplies: Sequence[SiteSupply]) -> list[list[str]]:
    rows = [["site", "charges", "kWh", "Gridhop", "if nothing is stated", "equal sharing", "no management"]]
    for s in supplies:
        needs = (s.gridhop, s.nothing_stated, s.equal_share, s.unmanaged)
        rows.append([s.site, f"{s.requests:,}", f"{s.energy_kwh:,.0f}", *map(_size, needs)])
        if s.gridhop.yearly_bill is not None:
            rows.append(["  a year", "", "", *(f"{need.yearly_bill:,.0f}" for need in needs)])
    return rows


def _size(need: Need) -> str:
    return f"{need.kw:,g} kW (3 x {need.fuse_a} A)"
