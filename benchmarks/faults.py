"""Runs the fault simulations over many seeds on all cores, and counts the seeds that violate an invariant."""

import argparse
import logging
import sys
from collections import Counter
from functools import partial

from gridhop.terminal import progress
from sim_devices.faults.allowances import summary
from sim_devices.faults.bridge_trial import run_bridge_trial
from sim_devices.faults.charger_loop_trial import run_charger_loop_trial
from sim_devices.faults.loop_trial import run_loop_trial
from sim_devices.faults.machines import ViolationError
from sim_devices.faults.misleading_trial import run_misleading_trial
from sim_devices.faults.trial import run_trial
from sim_devices.quirk_trial.trial import run_quirk_trial
from site_studies.parallel import on_all_cores

TRIALS = {
    "network": (run_trial, 10_000),
    "meters": (run_loop_trial, 20_000),
    "misleading-meters": (run_misleading_trial, 6000),
    "bridge": (run_bridge_trial, 2000),
    "metered-chargers": (run_charger_loop_trial, 2000),
    "quirks": (run_quirk_trial, 2000),
}


def attempt(name: str, seed: int) -> Counter[str] | str:
    logging.disable(logging.WARNING)
    try:
        return TRIALS[name][0](seed)
    except ViolationError as error:
        return str(error)


def report(name: str, seeds: range) -> bool:
    with progress(name, len(seeds)) as on_done:
        results = on_all_cores(partial(attempt, name), seeds, on_done)
    violations = [result for result in results if isinstance(result, str)]
    print(*violations[:40], *summary(result for result in results if isinstance(result, Counter)), sep="\n")
    print(f"{name}: {len(violations)} of {len(seeds):,} seeds broke a promise", flush=True)
    return bool(violations)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=TRIALS)
    parser.add_argument("--seeds", type=int)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    options = parser.parse_args()
    counts = {name: options.seeds or count for name, (_, count) in TRIALS.items() if options.only in (None, name)}
    failed = [report(name, range(options.first, options.first + count)) for name, count in counts.items()]
    sys.exit(any(failed))


if __name__ == "__main__":
    main()
