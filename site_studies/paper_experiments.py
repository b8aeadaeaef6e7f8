"""The paper's three experiments. Each function measures one sample and returns plain rows."""

import itertools
import time
from typing import Any

from msgspec import Struct
from msgspec.structs import replace

from aggregator_service.scheduling.policies import POLICIES
from sim_devices.replay.offline import replay
from sim_devices.scenarios.generate import MIXES, paper_grid
from sim_devices.scenarios.scenario import Scenario
from sim_devices.scenarios.schedule import Row
from sim_devices.scenarios.score import Score, score
from site_studies.solver.solve import solve

DEVICES = (20, 40, 60, 80, 100)
MOBILE_SHARES = (0.25, 0.5, 0.75, 1.0)
MOVING_POLICIES = ("paper", "paper-paced", "lookahead")

Measures = list[dict[str, Any]]


class Sample(Struct, frozen=True):
    devices: int
    mix: str
    mobile_share: float
    seed: int

    def scenario(self) -> Scenario:
        return paper_grid(self.devices, self.mix, self.mobile_share, self.seed)

    def row(self, **measures: object) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__struct_fields__} | measures


def samples(count: int, devices: tuple[int, ...] = DEVICES) -> list[Sample]:
    """Return `count` samples for each number of devices and each mix, cycling through the mobile shares.

    A smaller count gives a subset of a larger one.
    """
    return [
        Sample(
            size, mix, MOBILE_SHARES[(number + MIXES.index(mix)) % 4], size * 10_000 + MIXES.index(mix) * 1000 + number
        )
        for size, mix, number in itertools.product(devices, MIXES, range(count))
    ]


def mobility(sample: Sample) -> Measures:
    """Measure each policy that moves devices, with the routes and without."""
    scenario, rows = sample.scenario(), []
    for policy in MOVING_POLICIES:
        free, fixed = (_timed(case, policy)[1] for case in (scenario, replace(scenario, routes=())))
        with_moves = {"loss": free.loss, "late_kwh": free.late_kwh, "moves": free.moves}
        rows.append(sample.row(policy=policy, **with_moves, loss_fixed=fixed.loss, late_kwh_fixed=fixed.late_kwh))
    return rows


def solver(job: tuple[Sample, float]) -> Measures:
    """Run the solver for as long as the heuristic took, as in the paper.

    The first sample of each size and mix also gets two longer runs: one from scratch, and one from the heuristic's
    schedule.
    """
    sample, longer_s = job
    scenario = sample.scenario()
    schedule, heuristic, heuristic_s = _timed(scenario, "paper")
    runs: list[tuple[str, float, list[Row] | None]] = [("same time", heuristic_s, None)]
    if sample.seed % 1000 == 0:  # the first sample of each size and mix
        runs += [("longer", longer_s, None), ("seeded", longer_s, schedule)]
    rows = []
    for run, seconds, seed in runs:
        solution = solve(scenario, seconds, seed)
        figures = {"found": solution.found, "loss": solution.score.loss, "paper_loss": heuristic.loss}
        rows.append(sample.row(run=run, limit_s=seconds, took_s=solution.seconds, **figures))
    return rows


def real_data(job: tuple[Scenario, str]) -> Measures:
    scenario, policy = job
    _, result, seconds = _timed(scenario, policy)
    figures = {
        "loss": result.loss,
        "late_kwh": result.late_kwh,
        "moves": result.moves,
        "slot_s": seconds / scenario.slots,
    }
    leave = any(request.departure for request in scenario.requests)
    return [{"cap_kw": scenario.sites[0].cap_at(0), "leave": leave, "policy": policy, **figures}]


def _timed(scenario: Scenario, policy: str) -> tuple[list[Row], Score, float]:
    began = time.perf_counter()
    schedule = replay(scenario, POLICIES[policy])
    seconds = time.perf_counter() - began
    return schedule, score(scenario, schedule), seconds
