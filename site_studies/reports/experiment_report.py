"""A table and a plot for each of the paper's experiments."""

from statistics import mean, median

import numpy as np

from sim_devices.scenarios.score import format_loss
from site_studies.paper_experiments import MOVING_POLICIES, Measures
from site_studies.reports.figures import COLOURS, Section, new_figure, png


def mobility_section(rows: Measures) -> Section:
    sizes = sorted({row["devices"] for row in rows})
    figure = new_figure(3.6)
    table = [["policy", "devices", "moving helps", "no change", "hurts", "mean moves", "mean late kWh saved"]]
    for axes, policy in zip(figure.subplots(1, len(MOVING_POLICIES), sharey=True), MOVING_POLICIES, strict=True):
        groups = [[row for row in rows if (row["policy"], row["devices"]) == (policy, size)] for size in sizes]
        changes = [np.array([row["loss"] - row["loss_fixed"] for row in group]) for group in groups]
        for size, group, change in zip(sizes, groups, changes, strict=True):
            shares = (f"{np.mean(test):.0%}" for test in (change < 0, change == 0, change > 0))
            saved_kwh = mean(row["late_kwh_fixed"] - row["late_kwh"] for row in group)
            table.append(
                [policy, str(size), *shares, f"{mean(row['moves'] for row in group):.0f}", f"{saved_kwh:,.0f}"]
            )
            decades = np.sign(change) * np.log10(1 + abs(change))
            if np.ptp(decades):
                for body in axes.violinplot([decades], [size], widths=14, showextrema=False)["bodies"]:
                    body.set(color=COLOURS[policy], alpha=0.7)
            axes.plot(size, np.median(decades), "o", color="white", markeredgecolor="black")
        axes.axhline(0, color="black", linewidth=0.8)
        axes.set(title=policy, xlabel="devices at each site", xticks=sizes)
    figure.axes[0].set_ylabel("loss with moves minus loss without\n(signed powers of ten; below 0, moving helps)")
    claim = "The paper finds that moving hurts with few, large devices and helps with many small ones."
    return Section(
        "Mobility", f"{claim} {len(rows) // len(MOVING_POLICIES)} samples; dots are medians.", table, png(figure)
    )


def solver_section(rows: Measures) -> Section:
    shares = sorted({row["mobile_share"] for row in rows})
    runs = list(dict.fromkeys(row["run"] for row in rows))
    figure = new_figure(3.4)
    table = [
        [
            "solver",
            "mobile",
            "median limit",
            "median taken",
            "has a schedule",
            "beats paper",
            "median loss over paper's",
        ]
    ]
    for axes, run in zip(figure.subplots(1, len(runs), sharey=True), runs, strict=True):
        for share in shares:
            group = [row for row in rows if (row["run"], row["mobile_share"]) == (run, share)]
            ratios = np.array([(row["loss"] + 1) / (row["paper_loss"] + 1) for row in group])
            found = np.array([row["found"] for row in group])
            times = (f"{median(row[key] for row in group):.2f} s" for key in ("limit_s", "took_s"))
            counts = (f"{count} of {len(group)}" for count in (found.sum(), (ratios < 1 - 1e-9).sum()))
            table.append([run, f"{share:.0%}", *times, *counts, f"{np.median(ratios):.2g}"])
            xs = share * 100 + np.linspace(-7, 7, len(group))
            axes.plot(xs[found], np.log10(ratios[found]), "o", color=COLOURS["lookahead"], markersize=3)
            axes.plot(xs[~found], np.log10(ratios[~found]), "x", color=COLOURS["paper"], markersize=4)
        axes.axhline(0, color="black", linewidth=0.8)
        axes.set(title=run, xlabel="mobile devices, %", xticks=[share * 100 for share in shares])
    figure.axes[0].set_ylabel("solver's loss over paper's (powers of ten)")
    claim = "The paper finds the solver worse by 1e33 or more in the heuristic's time, and mostly without a schedule."
    return Section(
        "Solver", f"{claim} A cross is a run with no schedule, scored as serving nobody.", table, png(figure)
    )


def real_data_section(rows: Measures) -> Section:
    policies = list(dict.fromkeys(row["policy"] for row in rows))
    figure = new_figure(5.5)
    panels = figure.subplots(2, 2, sharex=True)
    table = [["loss", *policies]]
    for column, (leave, title) in enumerate(((False, "late cars stay"), (True, "cars leave at the deadline"))):
        chosen = [row for row in rows if row["leave"] == leave]
        for policy in policies:
            caps_kw, losses, late_kwh = np.array(
                [(r["cap_kw"], r["loss"], r["late_kwh"]) for r in chosen if r["policy"] == policy]
            ).T
            panels[0, column].plot(caps_kw, np.log10(losses + 1), "o-", color=COLOURS[policy], label=policy)
            panels[1, column].plot(caps_kw, late_kwh, "o-", color=COLOURS[policy])
        panels[0, column].set(title=title, ylabel="loss (powers of ten)")
        panels[1, column].set(xlabel="cap of each site, kW", ylabel="late kWh")
        for cap_kw in sorted({row["cap_kw"] for row in chosen}):
            table.append(
                [f"{title}, {cap_kw:g} kW", *(format_loss(r["loss"]) for r in chosen if r["cap_kw"] == cap_kw)]
            )
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=len(policies))
    slot_ms = 1000 * mean(row["slot_s"] for row in rows if row["policy"] == "paper")
    claim = "The paper finds its loss 59 % below earliest-deadline's and 57 % below highest-power's, at 1.25 s a slot."
    return Section(
        "Real data", f"{claim} Here the paper's policy plans a slot in {slot_ms:.1f} ms.", table, png(figure)
    )
