"""`lookahead`'s gain on `equal-share` at real sites: through chargers, and in the plain replay beside it."""

import argparse
import statistics
from pathlib import Path

from msgspec.structs import replace

import gridhop
from benchmarks.measure import REFERENCE
from gridhop.terminal import print_table, progress
from sim_devices.replay.chargers.bays import lay_out_bays
from sim_devices.replay.chargers.configuration import configuration_text, parse_configuration
from sim_devices.replay.chargers.replay import ChargerRun, replay_through_chargers
from site_studies.parallel import on_all_cores
from site_studies.solver.bound import least_net_cost

POLICIES = ("lookahead", "equal-share")
HEADER = [
    *("scenario", "net cost", "equal-share", "bound", "gain", "plain gain", "under half", "empty", "pauses"),
    *("overload s", "ready kept", "cost kept"),
]


def through_chargers(job: tuple[Path, str, bool]) -> ChargerRun:
    path, policy, is_default = job
    scenario = gridhop.load_scenario(path)
    told, bays = replace(scenario, worth_per_kwh=None) if is_default else scenario, lay_out_bays(scenario)
    return replay_through_chargers(scenario, bays, parse_configuration(configuration_text(told, bays, policy)))


def gain(own: float, equal: float, bound: float) -> float:
    return (equal - own) / (equal - bound) if equal > bound else 1


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenarios", nargs="*", type=Path, help="default: those in GRIDHOP_REFERENCE")
    parser.add_argument("--defaults", action="store_true", help="do not tell the site worth_per_kwh")
    options = parser.parse_args()
    paths = options.scenarios or [
        p for folder in ("sites", "silent") for p in sorted(REFERENCE.glob(f"{folder}/*.json"))
    ]
    if not paths:
        print("skipped: name some scenarios, or set GRIDHOP_REFERENCE")
        return
    jobs = [(path, policy, options.defaults) for path in paths for policy in POLICIES]
    with progress("replay", len(jobs)) as on_done:
        runs = on_all_cores(through_chargers, jobs, on_done)
    rows, gains = [HEADER], dict[str, list[float]]()
    for path, own, equal in zip(paths, runs[::2], runs[1::2], strict=True):
        scenario, score, figures = gridhop.load_scenario(path), own.score, own.figures
        costs = score.net_cost, equal.score.net_cost, least_net_cost(scenario)
        plain = gain(*(gridhop.simulate(scenario, policy).net_cost for policy in POLICIES), costs[-1])
        gains.setdefault(path.parent.name, []).append(gain(*costs))
        rows.append(
            [
                f"{path.parent.name}/{path.stem}",
                *(f"{cost:,.0f}" for cost in costs),
                *(f"{share:.1%}" for share in (gain(*costs), plain)),
                f"{score.under_half} ({equal.score.under_half}) of {score.requests}",
                *(str(score.empty), f"{score.pauses / score.requests:.2f}", f"{figures.overload_s:.0f}"),
                *("" if share is None else f"{share:.0%}" for share in (figures.kept_ready, figures.kept_cost)),
            ]
        )
    print_table(rows)
    print(*(f"mean gain in {folder}: {statistics.mean(each):.1%}" for folder, each in gains.items()), sep="\n")


if __name__ == "__main__":
    main()
