"""The sections of `gridhop compare`'s report."""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from datetime import datetime, timedelta

import numpy as np
from matplotlib.axes import Axes

from aggregator_service.scheduling.curves import Array
from sim_devices.scenarios.scenario import Scenario
from sim_devices.scenarios.score import outcomes
from site_studies.comparison import Entry, silent_notice, table
from site_studies.reports.figures import COLOURS, Section, new_figure, png
from site_studies.sizing.common_cap import Sweep, sweep_table

MAX_SITES_SHOWN = 24
MAX_POINTS = 700
WEEK_HOURS = 168
WEEKLY_POLICIES = ("equal-share", "lookahead")


def sections(scenario: Scenario, entries: Sequence[Entry], bound_kwh: float | None) -> list[Section]:
    asked = f"{len(scenario.requests):,} requests for {entries[0].score.energy_kwh:,.0f} kWh"
    places = "one site" if len(scenario.sites) == 1 else f"{len(scenario.sites)} sites"
    summary = f"{asked} at {places}. No schedule can leave less energy late than the lower bound."
    summary = f"{summary} {silent_notice(scenario)}".rstrip()
    last = max([1, *(r.deadline for r in scenario.requests), *(row.slot + 1 for e in entries for row in e.schedule)])
    slots = min(last, scenario.slots)
    return [
        Section("Under the scenario's own caps", summary, table(entries, bound_kwh)),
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
    return Section("The policies side by side", text, sweep_table(sweeps, wanted, peak_kw), png(figure))


def _loads(scenario: Scenario, entries: Sequence[Entry], slots: int) -> Section:
    asked_kwh: Counter[str] = Counter()
    for request in scenario.requests:
        asked_kwh[request.site] += math.ceil(request.energy_kwh)
    busiest = {site.id for site in sorted(scenario.sites, key=lambda site: -asked_kwh[site.id])[:MAX_SITES_SHOWN]}
    sites = [site for site in scenario.sites if site.id in busiest]
    week, is_long = round(WEEK_HOURS / scenario.slot_hours), slots * scenario.slot_hours > 2 * WEEK_HOURS
    shown = [entry for entry in entries if entry.policy in WEEKLY_POLICIES and is_long] or entries
    loads_kw = {site.id: {entry.policy: np.zeros(slots) for entry in shown} for site in sites}
    for entry in shown:
        for row in entry.schedule:
            if row.site in loads_kw:
                loads_kw[row.site][entry.policy][row.slot] += row.kw
    figure = new_figure(0.8 + 1.5 * len(sites))
    panels = figure.subplots(len(sites), 1 + is_long, sharex=True, sharey="row", squeeze=False)
    for site, row_of_axes in zip(sites, panels, strict=True):
        spans = _weeks(scenario, site.id, week, slots) if is_long else {"": range(slots)}
        for axes, (title, span) in zip(row_of_axes, spans.items(), strict=True):
            for policy, load_kw in loads_kw[site.id].items():
                _draw(axes, scenario, load_kw[span.start : span.stop], policy)
            _draw(axes, scenario, np.array([site.left_kw(slot) for slot in span]), "cap")
            axes.set_title(f"{site.id}{title}")
        row_of_axes[0].set(ylabel="kW", ylim=(0, None))
    for axes in panels[-1]:
        axes.set(xlabel="hours", **({"xticks": range(0, WEEK_HOURS + 1, 24)} if is_long else {}))
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=8)
    text = "The devices' load at each site" + ", in the weeks of its median and its highest energy" * is_long + "."
    if (week if is_long else slots) > MAX_POINTS:
        text += " Each step is the peak of several slots."
    if len(sites) < len(scenario.sites):
        text += f" Only the {len(sites)} busiest sites are shown."
    return Section("Load against cap", text, image=png(figure))


def _weeks(scenario: Scenario, site: str, week: int, slots: int) -> dict[str, range]:
    asked_kwh: dict[int, float] = defaultdict(float)
    for request in (request for request in scenario.requests if request.site == site):
        asked_kwh[request.arrival // week] += request.need_kwh
    ranked, spans = sorted(asked_kwh, key=asked_kwh.__getitem__) or [0], {}
    for name, number in (("a typical", ranked[len(ranked) // 2]), ("the worst", ranked[-1])):
        day = (
            f"{datetime.fromisoformat(scenario.start) + timedelta(weeks=number):%a %Y-%m-%d}"
            if scenario.start
            else f"day {7 * number}"
        )
        spans[f": {name} week, from {day}"] = range(number * week, min(slots, (number + 1) * week))
    return spans


def _lateness(scenario: Scenario, entries: Sequence[Entry], slots: int, bound_kwh: float | None) -> Section:
    figure = new_figure(3.4)
    axes = figure.subplots()
    for entry in entries:
        late_kwh = np.zeros(slots)
        for request, outcome in zip(
            scenario.requests, entry.outcomes or outcomes(scenario, entry.schedule), strict=True
        ):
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
