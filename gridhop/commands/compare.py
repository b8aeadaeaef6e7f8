import argparse
import logging
from pathlib import Path

from msgspec.structs import asdict

from aggregator_service.errors import InputError, RunError
from aggregator_service.scheduling.policies import POLICIES
from aggregator_service.settings.files import check_writable, write_atomically
from gridhop.extras import require
from gridhop.terminal import err, out, print_json, print_table, progress, within
from sim_devices.scenarios.scenario import Scenario, load_scenario
from site_studies.cap_sweep import Sweep, sweep, sweep_table, unmanaged_peak_kw
from site_studies.comparison import compare, cost_table, table
from site_studies.parallel import on_all_cores

log = logging.getLogger(__name__)

USUAL_SHARE = 0.99


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("scenario", type=Path, metavar="SCENARIO")
    add("-o", "--report", type=Path, metavar="OUT.html", help="write a report with plots")
    add("--policy", action="append", choices=POLICIES, help="may be repeated; default: all")
    add("--sweep", action="store_true", help="also find each policy's smallest sufficient cap, the same at every site")
    add(
        "--share",
        type=within(float, 0.01, 1),
        metavar="X",
        help=f"of the energy to be on time; implies --sweep; default: {USUAL_SHARE}",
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
    bound_kwh, bound_cost = (None, None) if options.no_bound else _bounds(scenario)
    result: dict[str, object] = {
        "policies": {entry.policy: asdict(entry.score) for entry in entries},
        "bound_late_kwh": bound_kwh,
        "bound_net_cost": bound_cost,
    }
    sweeps: list[Sweep] = []
    if options.sweep or options.share:
        share, peak_kw = options.share or USUAL_SHARE, unmanaged_peak_kw(scenario)
        with progress("sweep", len(policies)) as on_done:
            sweeps = on_all_cores(sweep, [(scenario, policy, share, peak_kw) for policy in policies], on_done)
        result["sweep"] = {
            "share": share,
            "unmanaged_peak_kw": peak_kw,
            "policies": {s.policy: asdict(s) for s in sweeps},
        }
    if options.json:
        print_json(result)
    else:
        print_table(table(entries, bound_kwh))
        if scenario.has_money:
            out.print()
            print_table(cost_table(entries, bound_cost))
        if sweeps:
            out.print()
            print_table(sweep_table(sweeps, share, peak_kw))
    if options.report:
        from site_studies.reports.comparison_report import sections, sweep_section
        from site_studies.reports.figures import Section, page

        parts = sections(scenario, entries, bound_kwh)
        if scenario.has_money:
            text = "Net cost is what the devices add to the bill, and the worth of the energy that they leave without."
            parts.insert(1, Section("Money and drivers", text, cost_table(entries, bound_cost)))
        if sweeps:
            parts.insert(1, sweep_section(sweeps, share, peak_kw))
        write_atomically(options.report, page(options.scenario.name, parts))
        err.print(f"Wrote {options.report}.")


def _bounds(scenario: Scenario) -> tuple[float | None, float | None]:
    """On late energy; and on net cost, where there is money."""
    try:
        require("highspy", "study")
        from site_studies.solver.bound import least_late_kwh, least_net_cost

        with err.status("working out the lower bound"):
            return least_late_kwh(scenario), least_net_cost(scenario) if scenario.has_money else None
    except (InputError, RunError) as error:
        log.warning("no lower bound: %s", error)
        return None, None
