"""Compares `lookahead`'s net cost with `equal-share`'s and the lower bound, on scenarios with prices.

Also compares `lookahead`'s running time with and without the prices.
"""

import argparse
import statistics
import time
from pathlib import Path

from msgspec.structs import replace

import gridhop
from gridhop.terminal import print_table
from site_studies.solver.bound import least_net_cost


def timed(scenario: gridhop.Scenario) -> tuple[gridhop.Result, float]:
    began_s = time.process_time()
    return gridhop.simulate(scenario), time.process_time() - began_s


def without_money(scenario: gridhop.Scenario) -> gridhop.Scenario:
    sites = tuple(replace(site, price_per_kwh=0, export_per_kwh=0, demand_charge_per_kw=0) for site in scenario.sites)
    return replace(scenario, sites=sites, worth_per_kwh=None)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenarios", nargs="+", type=Path)
    rows, gains = (
        [["scenario", "net cost", "equal-share", "bound", "gain", "under half", "empty", "pauses", "time"]],
        [],
    )
    for path in parser.parse_args().scenarios:
        scenario = gridhop.load_scenario(path)
        (own, own_s), (_, plain_s) = timed(scenario), timed(without_money(scenario))
        equal, bound = gridhop.simulate(scenario, "equal-share"), least_net_cost(scenario)
        gains.append((equal.net_cost - own.net_cost) / (equal.net_cost - bound) if equal.net_cost > bound else 1)
        costs = (f"{cost:,.0f}" for cost in (own.net_cost, equal.net_cost, bound))
        drivers = (
            f"{own.under_half} ({equal.under_half}) of {own.requests}",
            str(own.empty),
            f"{own.pauses / own.requests:.2f}",
        )
        rows.append([path.stem, *costs, f"{gains[-1]:.0%}", *drivers, f"{own_s:.1f} s, {own_s / plain_s:.1f} times"])
    print_table(rows)
    print(f"mean gain {statistics.mean(gains):.1%}")


if __name__ == "__main__":
    main()
