import argparse
import logging
from pathlib import Path

from msgspec.structs import asdict

from aggregator_service.errors import InputError, RunError
from aggregator_service.files import check_writable, write_atomically
from aggregator_service.scheduling.policies import POLICIES
from gridhop.extras import require
from gridhop.terminal import err, print_json, print_table, progress
from sim_devices.scenario import Scenario, load_scenario
from sim_devices.studies.comparison import compare, table

log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("scenario", type=Path, metavar="SCENARIO")
    add("-o", "--report", type=Path, metavar="OUT.html", help="write a report with plots")
    add("--policy", action="append", choices=POLICIES, help="may be repeated; default: all")
    add("--no-bound", action="store_true", help="skip the lower bound, which is slow for large scenarios")
    add("--json", action="store_true", help="print the result as one JSON object")


def run(options: argparse.Namespace) -> None:
    scenario, policies = load_scenario(options.scenario), list(dict.fromkeys(options.policy or POLICIES))
    if options.report:
        require("matplotlib", "study")
        check_writable(options.report)
    with progress("policy", len(policies)) as on_done:
        entries = compare(scenario, policies, on_done)
    bound_kwh = None if options.no_bound else _bound_kwh(scenario)
    if options.json:
        print_json({"policies": {entry.policy: asdict(entry.score) for entry in entries}, "bound_late_kwh": bound_kwh})
    else:
        print_table(table(entries, bound_kwh))
    if options.report:
        from sim_devices.studies.comparison_report import sections
        from sim_devices.studies.figures import page

        write_atomically(options.report, page(options.scenario.name, sections(scenario, entries, bound_kwh)))
        err.print(f"Wrote {options.report}.")


def _bound_kwh(scenario: Scenario) -> float | None:
    try:
        require("highspy", "study")
        from sim_devices.exact.bound import least_late_kwh

        with err.status("working out the lower bound"):
            return least_late_kwh(scenario)
    except (InputError, RunError) as error:
        log.warning("no lower bound: %s", error)
        return None
