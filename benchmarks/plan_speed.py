"""Times one plan for many waiting devices, against Python's `sorted` on as many random floats."""

import gc
import random
import time
from functools import partial

from msgspec.structs import replace

from aggregator_service.circuits.tree import PHASES, Circuit, CircuitTree
from aggregator_service.scheduling.model import Arrival, Policy, Snapshot, Waiting
from aggregator_service.scheduling.policies import POLICIES
from benchmarks.measure import best_s, peak_bytes
from sim_devices.scenarios.generate import CRITICALITIES, MODES_KW


def crowd(count: int) -> Snapshot:
    """Mixed requests, some of them late, under a cap of 40 % of their top modes."""
    rng, requests, arrivals = random.Random(1), [], []
    for number in rng.sample(range(count), count):
        top, window = rng.randrange(2, len(MODES_KW)), rng.choice((6, 12, 24, 48))
        energy_kwh, age = MODES_KW[top] * window / 2 * rng.uniform(0.1, 0.9), rng.randrange(window + 2)
        left_kwh = energy_kwh * max(0.05, 1 - age / window * rng.uniform(0.6, 1.2))
        requests.append(
            Waiting(
                f"d{number}", left_kwh, energy_kwh, window - age, MODES_KW[top - 2 : top + 1], rng.choice(CRITICALITIES)
            )
        )
        arrivals.append(Arrival(-age, window, energy_kwh))
    return Snapshot(0.4 * sum(request.modes_kw[-1] for request in requests), 0.5, requests, 0, arrivals)


def on_circuits(site: Snapshot) -> Snapshot:
    """The same requests on 50 nested circuits, half on one phase. Each fuse takes 30 to 50 % of the top modes."""
    rng = random.Random(2)
    tree = CircuitTree([Circuit("c0", 0), *(Circuit(f"c{n}", 0, f"c{(n - 1) // 7}") for n in range(1, 50))])
    wirings = [
        tree.wiring(f"c{rng.randrange(50)}", rng.choice([(1,), (2,), (3,), *[PHASES] * 3])) for _ in site.requests
    ]
    wanted_a = [0.0] * len(tree.fuses_a)
    for request, wiring in zip(site.requests, wirings, strict=True):
        for fuse in wiring.fuses if wiring else ():
            wanted_a[fuse] += request.modes_kw[-1] * wiring.amps_per_kw
    requests = [replace(request, wiring=wiring) for request, wiring in zip(site.requests, wirings, strict=True)]
    return replace(site, requests=requests, fuses_a=[amps * rng.uniform(0.3, 0.5) for amps in wanted_a])


def cpu_s(policy: Policy, site: Snapshot) -> float:
    gc.collect()
    began = time.process_time()
    policy.plan(site)
    return time.process_time() - began


def main() -> None:
    floats = [random.random() for _ in range(10_000)]
    sort_s, sites = best_s(partial(sorted, floats), 50), {count: crowd(count) for count in (1000, 10_000, 100_000)}
    print(f"sorted: {sort_s * 1000:.2f} ms")
    wired = on_circuits(sites[10_000])
    for name, policy in POLICIES.items():
        in_turns = [(cpu_s(policy, wired), cpu_s(policy, sites[10_000])) for _ in range(15)]
        with_s, without_s = map(min, zip(*in_turns, strict=True))
        print(f"{name}: 50 circuits take {with_s / without_s:.2f} times the CPU time of none")
    for name in ("paper", "lookahead"):
        plans = [partial(POLICIES[name].plan, site) for site in sites.values()]
        times_s, peaks = [best_s(plan) for plan in plans], [peak_bytes(plan) for plan in plans]
        print(f"{name}: {times_s[1] * 1000:.1f} ms for 10,000, {times_s[1] / sort_s:.0f} times sorted")
        for step, label in enumerate(("1,000 to 10,000", "10,000 to 100,000")):
            slower, larger = (values[step + 1] / values[step] for values in (times_s, peaks))
            print(f"  {label}: time x {slower:.1f}, memory x {larger:.1f}")


if __name__ == "__main__":
    main()
