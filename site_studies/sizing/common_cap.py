"""Finds each policy's smallest sufficient cap when every site has the same cap, to compare the policies."""

import math

from msgspec import Struct

from aggregator_service.scheduling.policies import POLICIES
from sim_devices.scenarios.scenario import Scenario
from site_studies.sizing.lateness import Lateness, due_kwh, each_site, with_cap
from site_studies.sizing.search import grid_kw, smallest_kw

FOLLOWED = 1.5  # a replay is abandoned at this multiple of the allowed late energy


class Sweep(Struct, frozen=True):
    policy: str
    smallest_cap_kw: float | None  # None if not even the highest cap is enough
    shares: list[tuple[float, float]]  # each cap that was replayed to its end, and the share on time


def unmanaged_peak_kw(scenario: Scenario) -> float:
    """The highest load at any site if every request runs flat out from its arrival. A higher cap changes nothing."""
    return math.ceil(round(Lateness(scenario).peak_kw, 6)) or 1


def sweep(scenario: Scenario, name: str, wanted: float) -> Sweep:
    policy, total_kwh, shares = POLICIES[name], due_kwh(scenario), dict[float, float]()
    moves = scenario.routes and policy.moves != "never" and any(request.mobile for request in scenario.requests)
    parts = [Lateness(part) for part in ([scenario] if moves else each_site(scenario))]
    parts.sort(key=lambda part: -part.peak_kw)
    top_kw = parts[0].peak_kw if parts else 1

    def is_enough(cap_kw: float) -> bool:
        """Whether enough energy is on time. A cap that is far too small is abandoned early, and gets no share."""
        late_kwh, most_kwh = 0.0, math.inf if cap_kw >= top_kw else FOLLOWED * (1 - wanted) * total_kwh + 1e-6
        for part in parts:
            late_kwh += part.late_kwh(with_cap(part.scenario, cap_kw), policy, most_kwh - late_kwh)
            if late_kwh > most_kwh:
                return False
        shares[cap_kw] = 1 - late_kwh / total_kwh if total_kwh else 1.0
        return shares[cap_kw] >= wanted - 1e-9

    return Sweep(name, smallest_kw(is_enough, top_kw, grid_kw(scenario)), sorted(shares.items()))


def sweep_table(sweeps: list[Sweep], wanted: float, peak_kw: float) -> list[list[str]]:
    rows = [["policy", f"one cap for all sites, for {wanted * 100:g} % on time", f"of the unmanaged {peak_kw:,.0f} kW"]]
    for result in sweeps:
        if (cap_kw := result.smallest_cap_kw) is None:
            rows.append([result.policy, f"none; at most {max(share for _, share in result.shares):.1%}", ""])
        else:
            rows.append([result.policy, f"{cap_kw:,.1f} kW", f"{cap_kw / peak_kw:.0%}"])
    return rows
