"""Compares lookahead with the other policies and the lower bound, on given scenario files or generated ones."""

import argparse
import csv
import statistics
from pathlib import Path
from typing import NamedTuple

from aggregator_service.scheduling.policies import STUDIED_POLICIES
from gridhop.terminal import print_table
from sim_devices.scenarios.scenario import Scenario, load_scenario
from sim_devices.scenarios.score import Score, format_loss
from site_studies.comparison import compare
from site_studies.paper_experiments import samples
from site_studies.parallel import on_all_cores
from site_studies.solver.bound import least_late_kwh


class Verdict(NamedTuple):
    own: Score
    other_kwh: float  # the least late energy, and the least loss, among the other policies
    other_loss: float
    paper_kwh: float
    bound_kwh: float

    @property
    def wins(self) -> bool:
        return self.own.late_kwh < self.other_kwh and self.own.loss < self.other_loss

    @property
    def removed(self) -> float:
        avoidable_kwh = self.paper_kwh - self.bound_kwh
        return (self.paper_kwh - self.own.late_kwh) / avoidable_kwh if avoidable_kwh > 0 else 1.0


def judge(scenario: Scenario) -> Verdict:
    scores = {entry.policy: entry.score for entry in compare(scenario, list(STUDIED_POLICIES), lambda _done: None)}
    own = scores.pop("lookahead")
    other_kwh, other_loss = min(s.late_kwh for s in scores.values()), min(s.loss for s in scores.values())
    return Verdict(own, other_kwh, other_loss, scores["paper"].late_kwh, least_late_kwh(scenario))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenarios", nargs="*", type=Path)
    parser.add_argument("--reference", type=Path, help="a CSV of scenario, policy, loss and moves with `sketch` rows")
    options = parser.parse_args()
    cases = {path.stem: load_scenario(path) for path in options.scenarios}
    cases = cases or {f"{s.devices}-{s.mix}-{s.mobile_share:.0%}": s.scenario() for s in samples(2)}
    rows = [["scenario", "late kWh", "best other", "paper", "bound", "removed", "loss", "best other", "moves"]]
    verdicts = dict(zip(cases, on_all_cores(judge, list(cases.values()), lambda _: None), strict=True))
    for name, v in verdicts.items():
        energies = (f"{kwh:,.0f}" for kwh in (v.own.late_kwh, v.other_kwh, v.paper_kwh, v.bound_kwh))
        rows.append(
            [name, *energies, f"{v.removed:.1%}", *map(format_loss, (v.own.loss, v.other_loss)), str(v.own.moves)]
        )
    print_table(rows)
    wins, removed = sum(v.wins for v in verdicts.values()), statistics.mean(v.removed for v in verdicts.values())
    print(f"lowest on both in {wins} of {len(cases)}; mean avoidable late energy removed {removed:.1%}")
    if options.reference:
        table = csv.DictReader(options.reference.read_text().splitlines())
        sketches = (row for row in table if row["policy"] == "sketch" and row["scenario"] in verdicts)
        pairs = [(verdicts[row["scenario"]].own, row) for row in sketches]
        loss = statistics.geometric_mean((own.loss + 1) / (float(row["loss"]) + 1) for own, row in pairs)
        moves = sum(own.moves for own, _ in pairs) / sum(int(row["moves"]) for _, row in pairs)
        print(f"over sketch: loss {loss:.3f} (geometric mean), moves {moves:.2f}")


if __name__ == "__main__":
    main()
