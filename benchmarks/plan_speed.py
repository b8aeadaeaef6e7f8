"""One plan for many waiting devices, beside Python's `sorted` over as many random floats."""

import random
from functools import partial

from aggregator_service.scheduling.model import Arrival, Snapshot, Waiting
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


def main() -> None:
    floats = [random.random() for _ in range(10_000)]
    sort_s, sites = best_s(partial(sorted, floats), 50), {count: crowd(count) for count in (1000, 10_000, 100_000)}
    print(f"sorted: {sort_s * 1000:.2f} ms")
    for name in ("paper", "lookahead"):
        plans = [partial(POLICIES[name].plan, site) for site in sites.values()]
        times_s, peaks = [best_s(plan) for plan in plans], [peak_bytes(plan) for plan in plans]
        print(f"{name}: {times_s[1] * 1000:.1f} ms for 10,000, {times_s[1] / sort_s:.0f} times sorted")
        for step, label in enumerate(("1,000 to 10,000", "10,000 to 100,000")):
            slower, larger = (values[step + 1] / values[step] for values in (times_s, peaks))
            print(f"  {label}: time x {slower:.1f}, memory x {larger:.1f}")


if __name__ == "__main__":
    main()
