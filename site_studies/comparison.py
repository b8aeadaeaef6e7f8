"""Replays one scenario under several policies, and tabulates their scores."""

from collections.abc import Callable, Sequence

from msgspec import Struct

from aggregator_service.scheduling.policies import POLICIES
from sim_devices.replay.offline import replay
from sim_devices.scenarios.scenario import Scenario
from sim_devices.scenarios.schedule import Row
from sim_devices.scenarios.score import Outcome, Score, format_loss, score


class Entry(Struct, frozen=True):
    policy: str
    score: Score
    schedule: list[Row]
    outcomes: list[Outcome] | None = None  # None if they follow from the schedule by the model's rules


def compare(scenario: Scenario, policies: Sequence[str], on_done: Callable[[int], None]) -> list[Entry]:
    entries = []
    for policy in policies:
        schedule = replay(scenario, POLICIES[policy])
        entries.append(Entry(policy, score(scenario, schedule), schedule))
        on_done(len(entries))
    return entries


def silent_notice(scenario: Scenario) -> str:
    """How to read the figures of a scenario with silent requests; empty if it has none."""
    count = sum(request.silent for request in scenario.requests)
    return bool(count) * (
        f"In {count:,} of {len(scenario.requests):,} charges the driver states nothing. Such a car is on time if it "
        "leaves full. No policy knows its departure or its energy, but the lower bound and the solver know both."
    )


def table(entries: Sequence[Entry], bound_kwh: float | None) -> list[list[str]]:
    """A header and a row for each policy, for the terminal and the report."""
    rows = [["policy", "loss", "late kWh", "on time", "moves", "switches"]]
    for entry in entries:
        s = entry.score
        on_time = f"{s.on_time:,} / {s.requests:,}"
        rows.append(
            [entry.policy, format_loss(s.loss), f"{s.late_kwh:,.1f}", on_time, f"{s.moves:,}", f"{s.switches:,}"]
        )
    if bound_kwh is not None:
        rows.append(["lower bound", "", f"{bound_kwh:,.1f}", "", "", ""])
    return rows


def cost_table(entries: Sequence[Entry], least_net_cost: float | None) -> list[list[str]]:
    rows = [["policy", "net cost", "cost", "missing kWh", "under half", "empty", "pauses"]]
    for entry in entries:
        s = entry.score
        amounts = (f"{amount:,.1f}" for amount in (s.net_cost, s.cost, s.missing_kwh))
        rows.append([entry.policy, *amounts, *(f"{count:,}" for count in (s.under_half, s.empty, s.pauses))])
    if least_net_cost is not None:
        rows.append(["lower bound", f"{least_net_cost:,.1f}", "", "", "", "", ""])
    return rows
