"""The sections of `gridhop compare`'s report."""

import math
from collections import Counter
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from aggregator_service.scheduling.curves import Array
from sim_devices.scenarios.scenario import Scenario
from sim_devices.scenarios.score import outcomes
from site_studies.cap_sweep import Sweep, sweep_table
from site_studies.comparison import Entry, table
from site_studies.reports.figures import COLOURS, Section, new_figure, png

MAX_SITES_SHOWN = 24
MAX_POINTS = 600


def sections(scenario: Scenario, entries: Sequence[Entry], bound_kwh: float | None) -> list[Section]:
    asked = f"{len(scenario.requests):,} requests for {entries[0].score.energy_kwh:,.0f} kWh"
    summary = f"{asked} at {len(scenario.sites)} sites. No schedule can leave less energy late than the lower bound."
    last = max([1, *(r.deadline for r in scenario.requests), *(row.slot + 1 for e in entries for row in e.schedule)])
    slots = min(last, scenario.slots)
    return [
        Section("Results", summary, table(entries, bound_kwh)),
        _loads(scenario, entries, slots),
        _lateness(scenario, entries, slots, bound_kwh),
        _moves(scenario, entries, slots),
    ]


def sweep_section(sweeps: list[Sweep], wanted: float, peak_kw: float) -> Section:
    figure = new_figure(3.8)
    axes = figure.subplots()
    for result in sweeps:
        caps_kw, shares = np.array(result.shares).T
        axes.plot(caps_kw, 100 * shares, color=COLOURS[result.policy], label=result.policy)
        if result.smallest_cap_kw is not None:
            axes.plot(result.smallest_cap_kw, 100 * wanted, "o", color=COLOURS[result.policy])
    axes.axhline(100 * wanted, color="black", linestyle=":", linewidth=1)
    axes.set(xlabel="cap of each site, kW", ylabel="energy on time, %", xlim=(0, None))
    axes.legend()
    text = "Every site gets the same, constant cap. A dot marks the smallest that was found to be enough."
    return Section("How small a supply would do", text, sweep_table(sweeps, wanted, peak_kw), png(figure))


def _loads(scenario: Scenario, entries: Sequence[Entry], slots: int) -> Section:
    asked_kwh: Counter[str] = Counter()
    for request in scenario.requests:
        asked_kwh[request.site] += math.ceil(request.energy_kwh)
    busiest = {site.id for site in sorted(scenario.sites, key=lambda site: -asked_kwh[site.id])[:MAX_SITES_SHOWN]}
    sites = [site for site in scenario.sites if site.id in busiest]
    figure = new_figure(0.8 + 1.5 * len(sites))
    panels = dict(
        zip((site.id for site in sites), figure.subplots(len(sites), sharex=True, squeeze=False)[:, 0], strict=True)
    )
    for entry in entries:
        loads_kw = {id: np.zeros(slots) for id in panels}
        for row in entry.schedule:
            if row.site in loads_kw:
                loads_kw[row.site][row.slot] += row.kw
        for id, axes in panels.items():
            _draw(axes, scenario, loads_kw[id], entry.policy)
    for site in sites:
        _draw(panels[site.id], scenario, np.array([site.left_kw(slot) for slot in range(slots)]), "cap")
        panels[site.id].set(title=site.id, ylabel="kW", ylim=(0, None))
    panels[sites[-1].id].set_xlabel("hours")
    figure.legend(*panels[sites[0].id].get_legend_handles_labels(), loc="outside upper center", ncols=7)
    text = "The modes granted at each site." + (
        " Each step is the peak of several slots." if slots > MAX_POINTS else ""
    )
    if len(sites) < len(scenario.sites):
        text += f" Only the {len(sites)} busiest sites are shown."
    return Section("Load against cap", text, image=png(figure))


def _lateness(scenario: Scenario, entries: Sequence[Entry], slots: int, bound_kwh: float | None) -> Section:
    figure = new_figure(3.4)
    axes = figure.subplots()
    for entry in entries:
        late_kwh = np.zeros(slots)
        for request, outcome in zip(scenario.requests, outcomes(scenario, entry.schedule), strict=True):
            late_kwh[min(request.deadline, slots) - 1] += outcome.late_kwh
        _draw(axes, scenario, late_kwh.cumsum(), entry.policy)
    if bound_kwh is not None:
        axes.axhline(bound_kwh, color="black", linestyle=":", label="lower bound")
    axes.set(xlabel="hours", ylabel="kWh")
    axes.legend()
    return Section("Lateness", "The energy missing at the deadlines that have passed.", image=png(figure))


def _moves(scenario: Scenario, entries: Sequence[Entry], slots: int) -> Section:
    movers = [entry for entry in entries if entry.score.moves]
    if not movers:
        return Section("Moves", "No device moved.")
    figure = new_figure(3)
    axes = figure.subplots()
    trips = {
        entry.policy: Counter((row.site, row.move_to) for row in entry.schedule if row.move_to) for entry in movers
    }
    for entry in movers:
        counts = np.bincount([row.slot for row in entry.schedule if row.move_to], minlength=slots)
        _draw(axes, scenario, counts.cumsum(dtype=float), entry.policy)
    axes.set(xlabel="hours", ylabel="moves")
    axes.legend()
    busiest = sum(trips.values(), Counter[tuple[str, str]]()).most_common(8)
    rows = [[" → ".join(route), *(str(counts[route]) for counts in trips.values())] for route, _ in busiest]
    return Section("Moves", "The most travelled routes, and all trips so far.", [["route", *trips], *rows], png(figure))


def _draw(axes: Axes, scenario: Scenario, values: Array, label: str) -> None:
    starts = np.arange(0, len(values), math.ceil(len(values) / MAX_POINTS))
    axes.stairs(
        np.maximum.reduceat(values, starts),
        np.append(starts, len(values)) * scenario.slot_hours,
        baseline=None,
        label=label,
        color=COLOURS.get(label, "black"),
        linestyle="--" if label == "cap" else "-",
        linewidth=2 if label == "lookahead" else 1,
        zorder=3 if label == "lookahead" else 2,
    )
