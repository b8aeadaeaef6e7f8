"""Compares lookahead with the other policies on charging records, in three layouts and under three caps each."""

import argparse
import statistics
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

from benchmarks.policy_quality import Verdict, judge
from gridhop.terminal import print_table
from sim_devices.scenarios.scenario import Scenario
from site_studies.importers.build import BuildOptions, build_scenario
from site_studies.importers.read import read_records
from site_studies.importers.records import Reading, ReadOptions
from site_studies.parallel import on_all_cores
from site_studies.sizing.lateness import with_cap

# How many of the file's latest records, whether they are folded onto one day, and into how many sites.
LAYOUTS = {
    "five sites, folded": (1500, True, 5),
    "one site, folded": (500, True, 1),
    "three small sites, unfolded": (500, False, 3),
}
CAP_SHARES = (0.5, 0.65, 0.8)  # of the mean peak if every car drew evenly over its stay


def cases(path: Path) -> Iterator[tuple[str, Scenario]]:
    records = sorted(read_records(path, ReadOptions(sites=5)).records, key=lambda record: record.arrival)
    for layout, (count, fold, sites) in LAYOUTS.items():
        for leave in (False, True):
            options = BuildOptions(fold=fold, sites=sites, leave=leave, is_papers=True)
            scenario = build_scenario(Reading(records[-count:]), options)
            peak_kw = statistics.mean(site.cap_at(0) for site in scenario.sites)
            for share in CAP_SHARES:
                yield f"{layout}, cars {'leave' if leave else 'stay'}", with_cap(scenario, round(peak_kw * share))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("records", nargs="+", type=Path)
    names, scenarios = zip(*(case for path in parser.parse_args().records for case in cases(path)), strict=True)
    groups: dict[str, list[Verdict]] = defaultdict(list)
    for name, verdict in zip(names, on_all_cores(judge, scenarios, lambda _: None), strict=True):
        groups[name].append(verdict)
    rows = [["layout", "cases", "another policy has no loss", "least loss", "least late", "both", "removed"]]
    for name, verdicts in groups.items():
        hard = [verdict for verdict in verdicts if verdict.other_loss]
        counts = (
            len(verdicts),
            len(verdicts) - len(hard),
            sum(v.own.loss < v.other_loss for v in hard),
            sum(v.own.late_kwh < v.other_kwh for v in hard),
            sum(v.wins for v in hard),
        )
        rows.append([name, *map(str, counts), f"{statistics.mean(v.removed for v in hard):.0%}" if hard else ""])
    print_table(rows)


if __name__ == "__main__":
    main()
