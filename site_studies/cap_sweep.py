"""How small a supply would do: the share of energy on time as every site's cap varies."""

import math
from collections import defaultdict

from msgspec import Struct
from msgspec.structs import replace

from aggregator_service.scheduling.policies import POLICIES
from sim_devices.replay.offline import replay
from sim_devices.scenarios.scenario import Scenario
from sim_devices.scenarios.score import score

STEPS = 10
PRECISION = 0.01


class Sweep(Struct, frozen=True):
    policy: str
    smallest_cap_kw: float | None  # None if not even the highest cap is enough
    shares: list[tuple[float, float]]  # each cap that was tried, and the share on time


def with_cap(scenario: Scenario, cap_kw: float) -> Scenario:
    return replace(scenario, sites=tuple(replace(site, cap_kw=cap_kw) for site in scenario.sites))


def unmanaged_peak_kw(scenario: Scenario) -> float:
    """The highest load at any site if every request runs flat out from its arrival. A higher cap changes nothing."""
    loads_kw: dict[tuple[str, int], float] = defaultdict(float)
    sites = {site.id: site for site in scenario.sites}
    for row in replay(with_cap(scenario, math.inf), POLICIES["earliest-deadline"]):
        loads_kw[row.site, row.slot] += row.kw
    return math.ceil(max((kw + max(0, sites[id].other_at(slot)) for (id, slot), kw in loads_kw.items()), default=1))


def sweep(job: tuple[Scenario, str, float, float]) -> Sweep:
    """Even steps up to the highest cap, then halving between the first step that is enough and the one before."""
    scenario, policy, wanted, highest_kw = job
    due_kwh = sum(request.need_kwh for request in scenario.requests if request.deadline <= scenario.slots)
    shares: dict[float, float] = {}

    def is_enough(cap_kw: float) -> bool:
        case = with_cap(scenario, cap_kw)
        shares[cap_kw] = 1 - score(case, replay(case, POLICIES[policy])).late_kwh / due_kwh if due_kwh else 1.0
        return shares[cap_kw] >= wanted - 1e-9

    caps_kw = [math.ceil(highest_kw * step / STEPS * 10) / 10 for step in range(1, STEPS + 1)]
    high_kw = min((cap_kw for cap_kw in caps_kw if is_enough(cap_kw)), default=None)
    if high_kw is not None:
        low_kw = max((cap_kw for cap_kw in caps_kw if cap_kw < high_kw), default=0.0)
        while high_kw - low_kw > max(0.15, PRECISION * high_kw):
            middle_kw = round((low_kw + high_kw) / 2, 1)
            low_kw, high_kw = (low_kw, middle_kw) if is_enough(middle_kw) else (middle_kw, high_kw)
    return Sweep(policy, high_kw, sorted(shares.items()))


def sweep_table(sweeps: list[Sweep], wanted: float, peak_kw: float) -> list[list[str]]:
    rows = [["policy", f"smallest cap for {wanted * 100:g} % on time", f"of the unmanaged {peak_kw:,.0f} kW"]]
    for result in sweeps:
        if (cap_kw := result.smallest_cap_kw) is None:
            rows.append([result.policy, f"none; at most {max(share for _, share in result.shares):.1%}", ""])
        else:
            rows.append([result.policy, f"{cap_kw:,.1f} kW", f"{cap_kw / peak_kw:.0%}"])
    return rows
