"""`gridhop solve`: finds a scenario's optimal schedule with the exact solver."""

import argparse
import signal
from pathlib import Path

from msgspec.structs import asdict

from aggregator_service.scheduling.policies import POLICIES
from aggregator_service.settings.files import check_writable
from gridhop.extras import require
from gridhop.terminal import err, out, print_json, print_score, within
from sim_devices.replay.offline import replay
from sim_devices.scenarios.scenario import load_scenario
from sim_devices.scenarios.schedule import save_schedule
from sim_devices.scenarios.score import format_loss
from site_studies.comparison import silent_notice


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("scenario", type=Path, metavar="SCENARIO")
    add("--time-limit", type=within(float, 0, 1e7), default=60, metavar="S", help="seconds; default: %(default)s")
    add("--seed-policy", choices=POLICIES, help="start from this policy's schedule")
    add("--schedule", type=Path, metavar="OUT.csv", help="write the schedule")
    add("--json", action="store_true", help="print the result as one JSON object")


def run(options: argparse.Namespace) -> None:
    require("highspy", "study")
    from site_studies.solver.solve import solve

    scenario = load_scenario(options.scenario)
    if options.schedule:
        check_writable(options.schedule)
    seed = replay(scenario, POLICIES[options.seed_policy]) if options.seed_policy else None
    if notice := silent_notice(scenario):
        err.print(notice)
    err.print(f"Solving, for up to {options.time_limit:g} s ...")
    # Python's handlers cannot run while the solver does, and there is nothing to clean up.
    handlers = {number: signal.signal(number, signal.SIG_DFL) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        solution = solve(
            scenario,
            options.time_limit,
            seed,
            lambda s: err.print(f"loss {format_loss(s.score.loss)}, gap {s.gap:.2%}"),
        )
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
    if options.schedule:
        save_schedule(solution.schedule, options.schedule)
    if options.json:
        proof = {key: getattr(solution, key) for key in ("status", "lower_bound", "gap", "seconds")}
        print_json(proof | asdict(solution.score))
        return
    out.print(f"status    {solution.status}, after {solution.seconds:.1f} s")
    out.print(f"bound     {format_loss(solution.lower_bound)} (gap {solution.gap:.2%})")
    print_score(solution.score)
