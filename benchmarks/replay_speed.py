"""Times offline replay against acnportal's least laxity first, on the same requests at one site."""

import warnings
from datetime import datetime
from functools import partial

from acnportal import acnsim, algorithms
from msgspec.structs import replace

import gridhop
from aggregator_service.scheduling.policies import POLICIES
from benchmarks.measure import REFERENCE, best_s
from sim_devices.replay.offline import replay
from sim_devices.scenarios.generate import paper_grid
from sim_devices.scenarios.scenario import Scenario

VOLTS = 1000  # so that an ampere is a kilowatt


def run_acnportal(scenario: Scenario) -> float:
    """Each device has a finite-rate charger, which its requests use in turn. Returns the kWh delivered."""
    network, events, chargers = acnsim.ChargingNetwork(), [], {}
    for request in scenario.requests:
        charger = request.id.rpartition("r")[0]
        chargers[charger] = request.modes_kw
        battery = acnsim.Battery(request.energy_kwh, 0, request.modes_kw[-1])
        car = acnsim.EV(request.arrival, request.deadline, request.energy_kwh, charger, request.id, battery)
        events.append(acnsim.PluginEvent(request.arrival, car))
    for charger, modes_kw in chargers.items():
        network.register_evse(acnsim.FiniteRatesEVSE(charger, [0, *modes_kw]), VOLTS, 0)
    network.add_constraint(acnsim.Current(list(chargers)), scenario.sites[0].cap_kw, name="cap")
    policy = algorithms.SortedSchedulingAlgo(algorithms.least_laxity_first)
    run = acnsim.Simulator(
        network, policy, acnsim.EventQueue(events), datetime(2020, 1, 1), scenario.slot_minutes, verbose=False
    )
    run.run()
    return acnsim.total_energy_delivered(run)


def main() -> None:
    warnings.simplefilter("ignore")
    path = REFERENCE / "scenarios/synthetic-100-LLMMH-50.json"
    whole = gridhop.load_scenario(path) if path.exists() else paper_grid(100, "LLMMH")
    site = replace(whole, sites=whole.sites[4:], routes=(), requests=tuple(r for r in whole.requests if r.site == "s4"))
    theirs_s = best_s(partial(run_acnportal, site), 3)
    print(
        f"{len(site.requests)} requests; acnportal {theirs_s:.2f} s, delivering {run_acnportal(site):,.0f} kWh on time"
    )
    for policy in ("least-laxity", "lookahead"):
        ours_s, result = best_s(partial(replay, site, POLICIES[policy]), 30), gridhop.simulate(site, policy)
        scored_s, on_time_kwh = best_s(partial(gridhop.simulate, site, policy), 30), result.energy_kwh - result.late_kwh
        print(f"{policy}: {ours_s * 1000:.1f} ms, {theirs_s / ours_s:.0f} times as fast, {on_time_kwh:,.0f} kWh")
        print(f"  with the schedule checked and scored: {scored_s * 1000:.1f} ms, {theirs_s / scored_s:.0f} times")


if __name__ == "__main__":
    main()
