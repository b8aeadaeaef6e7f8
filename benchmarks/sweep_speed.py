"""Times `compare --sweep` on a file of records and on ten times as many, against one plain replay of each."""

import argparse
import time
from pathlib import Path

from msgspec.structs import replace

import gridhop
from aggregator_service.scheduling.policies import POLICIES
from site_studies.importers.build import BuildOptions, build_scenario
from site_studies.importers.read import read_records
from site_studies.importers.records import ReadOptions
from site_studies.sizing.common_cap import sweep
from site_studies.sizing.lateness import each_site
from site_studies.sizing.site_supply import site_supply


def repeated(scenario: gridhop.Scenario, times: int) -> gridhop.Scenario:
    """Return the scenario repeated `times` times, one copy after another."""
    requests = tuple(
        replace(r, id=f"{r.id}-{n}", arrival=r.arrival + n * scenario.slots, deadline=r.deadline + n * scenario.slots)
        for n in range(times)
        for r in scenario.requests
    )
    return replace(scenario, slots=times * scenario.slots, requests=requests)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("records", type=Path)
    scenario = build_scenario(read_records(parser.parse_args().records, ReadOptions()), BuildOptions())
    costs_s = []
    for case in (scenario, repeated(scenario, 10)):
        began_s = time.process_time()
        gridhop.simulate(case)
        replay_s = time.process_time() - began_s
        for site in each_site(case):
            site_supply(site, 0.99)
        for policy in POLICIES:
            sweep(case, policy, 0.99)
        costs_s.append(time.process_time() - began_s - replay_s)
        print(f"{len(case.requests):,} records: {costs_s[-1]:.1f} s, {costs_s[-1] / replay_s:.1f} times one replay")
    print(f"ten times the records cost {costs_s[1] / costs_s[0]:.1f} times as much")


if __name__ == "__main__":
    main()
