"""Offline replay from Python."""

from collections.abc import Callable
from os import PathLike

from msgspec.structs import asdict

from aggregator_service.scheduling.model import Plan, Policy, Snapshot
from aggregator_service.scheduling.policies import DEFAULT_POLICY, policy_named
from sim_devices.replay.offline import replay
from sim_devices.scenarios.scenario import Scenario, load_scenario
from sim_devices.scenarios.schedule import Row
from sim_devices.scenarios.score import Score, score


class Result(Score, frozen=True):
    policy: str
    schedule: list[Row]


def simulate(
    scenario: Scenario | str | PathLike[str], policy: str | Callable[[Snapshot], Plan] = DEFAULT_POLICY
) -> Result:
    """Replay a scenario under a built-in policy, or under a function from a snapshot to each request's mode in kW.

    Raises `InputError` if the scenario is faulty or the function's plan breaks a rule of the model.
    """
    if not isinstance(scenario, Scenario):
        scenario = load_scenario(scenario)
    chosen = policy_named(policy) if isinstance(policy, str) else Policy(getattr(policy, "__name__", "own"), policy)
    schedule = replay(scenario, chosen)
    return Result(**asdict(score(scenario, schedule)), policy=chosen.name, schedule=schedule)
