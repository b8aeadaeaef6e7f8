"""lookahead against the other policies and the bound: on the given scenario files, or on fresh generated ones."""

import argparse
import csv
import statistics
from pathlib import Path

from aggregator_service.scheduling.policies import POLICIES
from gridhop.terminal import print_table
from sim_devices.exact.bound import least_late_kwh
from sim_devices.scenario import Scenario, load_scenario
from sim_devices.score import Score, format_loss
from sim_devices.studies.comparison import compare
from sim_devices.studies.experiments import samples
from sim_devices.studies.parallel import on_all_cores


def measure(scenario: Scenario) -> tuple[dict[str, Score], float]:
    entries = compare(scenario, list(POLICIES), lambda _done: None)
    return {entry.policy: entry.score for entry in entries}, least_late_kwh(scenario)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenarios", nargs="*", type=Path)
    parser.add_argument("--reference", type=Path, help="a CSV of scenario, policy, loss and moves with `sketch` rows")
    options = parser.parse_args()
    cases = {path.stem: load_scenario(path) for path in options.scenarios}
    cases = cases or {f"{s.devices}-{s.mix}-{s.mobile_share:.0%}": s.scenario() for s in samples(2)}
    rows = [["scenario", "late kWh", "best other", "paper", "bound", "removed", "loss", "best other", "moves"]]
    ours, removed, wins = {}, [], 0
    for name, (scores, bound_kwh) in zip(
        cases, on_all_cores(measure, list(cases.values()), lambda _: None), strict=True
    ):
        ours[name] = own = scores.pop("lookahead")
        paper_kwh, other_kwh = scores["paper"].late_kwh, min(s.late_kwh for s in scores.values())
        other_loss = min(s.loss for s in scores.values())
        removed.append((paper_kwh - own.late_kwh) / (paper_kwh - bound_kwh) if paper_kwh > bound_kwh else 1.0)
        wins += own.late_kwh < other_kwh and own.loss < other_loss
        energies = (f"{kwh:,.0f}" for kwh in (own.late_kwh, other_kwh, paper_kwh, bound_kwh))
        rows.append(
            [name, *energies, f"{removed[-1]:.1%}", format_loss(own.loss), format_loss(other_loss), str(own.moves)]
        )
    print_table(rows)
    print(
        f"lowest on both in {wins} of {len(cases)}; mean avoidable late energy removed {statistics.mean(removed):.1%}"
    )
    if options.reference:
        table = csv.DictReader(options.reference.read_text().splitlines())
        pairs = [(ours[row["scenario"]], row) for row in table if row["policy"] == "sketch" and row["scenario"] in ours]
        loss = statistics.geometric_mean((own.loss + 1) / (float(row["loss"]) + 1) for own, row in pairs)
        moves = sum(own.moves for own, _ in pairs) / sum(int(row["moves"]) for _, row in pairs)
        print(f"over sketch: loss {loss:.3f} (geometric mean), moves {moves:.2f}")


if __name__ == "__main__":
    main()
