"""The fault simulation over many seeds, on all cores."""

import argparse
import logging
import sys
from collections import Counter

from gridhop.terminal import progress
from sim_devices.faults.machines import ViolationError
from sim_devices.faults.trial import run_trial
from site_studies.parallel import on_all_cores


def attempt(seed: int) -> Counter[str] | str:
    logging.disable(logging.WARNING)
    try:
        return run_trial(seed)
    except ViolationError as error:
        return str(error)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10_000)
    seeds = range(parser.parse_args().seeds)
    with progress("seed", len(seeds)) as on_done:
        results = on_all_cores(attempt, seeds, on_done)
    violations = [result for result in results if isinstance(result, str)]
    counts = sum((result for result in results if isinstance(result, Counter)), Counter[str]())
    print(*violations[:20], ", ".join(f"{count:,} {what}" for what, count in counts.most_common()), sep="\n")
    print(f"{len(violations)} of {len(seeds):,} seeds broke a promise")
    sys.exit(bool(violations))


if __name__ == "__main__":
    main()
