"""The report of a replay through chargers: `compare`'s sections, and what the installation billed and promised."""

from collections.abc import Mapping

from sim_devices.replay.chargers.replay import ChargerRun
from sim_devices.scenarios.scenario import Scenario
from site_studies.comparison import Entry, cost_table
from site_studies.reports.comparison_report import sections
from site_studies.reports.figures import Section, page


def report(title: str, scenario: Scenario, runs: Mapping[str, ChargerRun], chargers: int) -> str:
    """`runs` has one replay for each policy."""
    entries = [Entry(policy, run.score, run.schedule, run.outcomes) for policy, run in runs.items()]
    money = (
        f"A whole installation ran with {chargers:,} simulated chargers. Net cost is what the cars add to the bill, "
        "plus the worth of the energy that they leave without."
    )
    rows = [
        ["policy", "drawn kWh", "billed kWh", "energy cost", "billed cost", "overload s", "ready kept", "cost kept"]
    ]
    for policy, run in runs.items():
        f = run.figures
        amounts = (f"{amount:,.1f}" for amount in (f.drawn_kwh, f.billed_kwh, f.energy_cost, f.billed_cost))
        shares = ("" if share is None else f"{share:.0%}" for share in (f.kept_ready, f.kept_cost))
        rows.append([policy, *amounts, f"{f.overload_s:,.0f}", *shares])
    promises = (
        "What the cars really drew, beside what the site billed. The last two columns are the shares of drivers for "
        "whom the first ready-by time on their page held within 15 minutes, and the first cost within 10 %."
    )
    parts = [
        Section("Money and drivers", money, cost_table(entries, None)),
        Section("Bills and promises", promises, rows),
    ]
    return page(title, [*parts, *(part for part in sections(scenario, entries, None) if part.title != "Moves")])
