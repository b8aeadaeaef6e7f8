"""The time and memory of a replay through chargers: against the plain replay, and for three times the weeks."""

import argparse
import os
import time
from pathlib import Path

from msgspec.structs import replace

import gridhop
from benchmarks.measure import REFERENCE, peak_resident_mb
from sim_devices.replay.chargers.bays import lay_out_bays
from sim_devices.replay.chargers.configuration import configuration_text, parse_configuration
from sim_devices.replay.chargers.replay import replay_through_chargers


def repeated(scenario: gridhop.Scenario, times: int) -> gridhop.Scenario:
    """The scenario's first week, again and again."""
    week = round(7 * 24 / scenario.slot_hours)
    series = ("cap_kw", "other_kw", "price_per_kwh", "export_per_kwh")
    sites = tuple(
        replace(
            site, **{key: values[:week] * times for key in series if isinstance(values := getattr(site, key), tuple)}
        )
        for site in scenario.sites
    )
    requests = tuple(
        replace(
            r, id=f"{r.id}-{n}", arrival=r.arrival + later, deadline=r.deadline + later, departure=r.departure + later
        )
        for n, later in enumerate(range(0, week * times, week))
        for r in scenario.requests
        if r.departure and r.departure <= week
    )
    return replace(scenario, slots=week * times, sites=sites, requests=requests)


def chargers_s(scenario: gridhop.Scenario) -> float:
    began_s, bays = time.process_time(), lay_out_bays(scenario)
    replay_through_chargers(scenario, bays, parse_configuration(configuration_text(scenario, bays, "lookahead")))
    return time.process_time() - began_s


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenario", nargs="?", type=Path, default=REFERENCE / "sites" / "tariff.json")
    if not (path := parser.parse_args().scenario).exists():
        print("skipped: name a scenario of at least a week, or set GRIDHOP_REFERENCE")
        return
    scenario, began_s = gridhop.load_scenario(path), time.process_time()
    gridhop.simulate(scenario)
    plain_s, whole_s = time.process_time() - began_s, chargers_s(scenario)
    print(f"{whole_s:.0f} s, {whole_s / plain_s:.0f} times the plain replay; {peak_resident_mb(os.getpid()):.0f} MB")
    one_s, three_s = (chargers_s(repeated(scenario, times)) for times in (1, 3))
    print(f"three weeks take {three_s / one_s:.2f} times as long as one")


if __name__ == "__main__":
    main()
