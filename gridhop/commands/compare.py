"""`gridhop compare`: replays a scenario under several policies, and can find the smallest supply for each site."""

import argparse
import logging
import operator
from collections.abc import Callable
from functools import partial
from pathlib import Path

from msgspec import to_builtins
from msgspec.structs import asdict

from aggregator_service.errors import InputError, RunError
from aggregator_service.scheduling.policies import POLICIES
from aggregator_service.settings.files import check_writable, write_atomically
from gridhop.extras import require
from gridhop.terminal import err, out, print_json, print_table, progress, within
from sim_devices.scenarios.scenario import Scenario, load_scenario
from site_studies.comparison import Entry, compare, cost_table, silent_notice, table
from site_studies.parallel import on_all_cores
from site_studies.sizing.answers import assumptions, sentence, supply_table
from site_studies.sizing.common_cap import Sweep, sweep, sweep_table, unmanaged_peak_kw
from site_studies.sizing.lateness import each_site
from site_studies.sizing.site_supply import SiteSupply, site_supply

log = logging.getLogger(__name__)

USUAL_SHARE = 0.99


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("scenario", type=Path, metavar="SCENARIO")
    add("-o", "--report", type=Path, metavar="OUT.html", help="write a report with plots")
    add("--policy", action="append", choices=POLICIES, help="may be repeated; default: all")
    add("--sweep", action="store_true", help="also find the smallest supply for each site, and its yearly bill")
    add(
        "--share",
        type=within(float, 0.01, 1),
        metavar="X",
        help=f"the share of the energy that must be on time; implies --sweep; default: {USUAL_SHARE}",
    )
    add("--no-bound", action="store_true", help="skip the lower bound, which is slow for large scenarios")
    add("--json", action="store_true", help="print the result as one JSON object")


def run(options: argparse.Namespace) -> None:
    scenario, policies = load_scenario(options.scenario), list(dict.fromkeys(options.policy or POLICIES))
    if options.report:
        require("matplotlib", "study")
        check_writable(options.report)
    with progress("policy", len(policies)) as on_done:
        entries = compare(scenario, policies, on_done)
    bound_kwh, bound_cost = (None, None) if options.no_bound else _bounds(scenario, entries)
    result: dict[str, object] = {
        "policies": {entry.policy: asdict(entry.score) for entry in entries},
        "bound_late_kwh": bound_kwh,
        "bound_net_cost": bound_cost,
    }
    share, supplies, sweeps = options.share or USUAL_SHARE, list[SiteSupply](), list[Sweep]()
    if is_sized := options.sweep or options.share:
        (supplies, sweeps), peak_kw = _size(scenario, policies, share), unmanaged_peak_kw(scenario)
        result["sweep"] = {
            "share": share,
            "unmanaged_peak_kw": peak_kw,
            "policies": {s.policy: asdict(s) for s in sweeps},
            "sites": {supply.site: to_builtins(supply) for supply in supplies},
        }
    sentences = [sentence(supply, share, len(supplies) == 1) for supply in supplies]
    notice = silent_notice(scenario)
    if options.json:
        print_json(result)
    else:
        tables = [table(entries, bound_kwh), *[cost_table(entries, bound_cost)] * scenario.has_money]
        if is_sized:
            out.print(*sentences, assumptions(scenario, share), sep="\n", end="\n\n")
            tables.append(sweep_table(sweeps, share, peak_kw))
        if notice:
            out.print(notice, end="\n\n")
        for number, rows in enumerate(tables):
            out.print(end="\n" * bool(number))
            print_table(rows)
    if options.report:
        from site_studies.reports.comparison_report import sections, sweep_section
        from site_studies.reports.figures import Section, page

        parts = sections(scenario, entries, bound_kwh)
        if scenario.has_money:
            text = "Net cost is what the devices add to the bill, plus the worth of the energy that they leave without."
            parts.insert(1, Section("Money and drivers", text, cost_table(entries, bound_cost)))
        if is_sized:
            answer = Section(
                "How small a supply would do", assumptions(scenario, share), supply_table(supplies), lead=sentences
            )
            parts = [answer, *parts, sweep_section(sweeps, share, peak_kw)]
        write_atomically(options.report, page(options.scenario.name, parts))
        err.print(f"Wrote {options.report}.")


def _size(scenario: Scenario, policies: list[str], share: float) -> tuple[list[SiteSupply], list[Sweep]]:
    """Size each site's supply, and sweep each policy's cap. Long jobs go first, so that the cores finish together."""
    sites = sorted(each_site(scenario), key=lambda site: -len(site.requests))
    jobs: list[Callable[[], object]] = [partial(site_supply, site, share) for site in sites]
    jobs[1:1] = [partial(sweep, scenario, policy, share) for policy in policies]
    with progress("sweep", len(jobs)) as on_done:
        answers = on_all_cores(operator.call, jobs, on_done)
    return [a for a in answers if isinstance(a, SiteSupply)], [a for a in answers if isinstance(a, Sweep)]


def _bounds(scenario: Scenario, entries: list[Entry]) -> tuple[float | None, float | None]:
    """Return lower bounds on late energy and, if the scenario has prices, on net cost. None where there is none."""
    try:
        require("highspy", "study")
        from site_studies.solver.bound import least_late_kwh, least_net_cost

        with err.status("working out the lower bound"):
            late_kwh = least_late_kwh(scenario) if all(entry.score.late_kwh for entry in entries) else 0.0
            return late_kwh, least_net_cost(scenario) if scenario.has_money else None
    except (InputError, RunError) as error:
        log.warning("no lower bound: %s", error)
        return None, None
