"""`gridhop study`: runs the paper's experiments, and writes their samples, plots and report."""

import argparse
import csv
import io
import itertools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from aggregator_service.errors import InputError
from aggregator_service.scheduling.policies import STUDIED_POLICIES
from aggregator_service.settings.files import write_atomically
from gridhop.extras import require
from gridhop.terminal import err, out, print_table, progress, within
from sim_devices.scenarios.scenario import Scenario
from site_studies.importers.build import BuildOptions, build_scenario
from site_studies.importers.read import read_records
from site_studies.importers.records import ReadOptions
from site_studies.parallel import on_all_cores

EXPERIMENTS = ("mobility", "solver", "real-data")
CAPS_KW = (200, 250, 300, 350, 400, 500)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--size",
        choices=("quick", "full"),
        default="quick",
        help="full is the size used in the paper; default: %(default)s",
    )
    add("--only", choices=EXPERIMENTS, action="append", help="may be repeated; default: all")
    add(
        "--records", type=Path, metavar="FILE", help="charging records for real-data; the paper's are Caltech's of 2020"
    )
    add(
        "--solver-seconds",
        type=within(float, 0, 1e6),
        default=5,
        metavar="S",
        help="the time limit of the solver's longer runs; default: 5",
    )
    add("-o", "--output", type=Path, default=Path("study"), metavar="FOLDER", help="default: %(default)s")


def run(options: argparse.Namespace) -> None:
    for module in ("highspy", "matplotlib"):
        require(module, "study")
    from site_studies import paper_experiments
    from site_studies.reports import experiment_report
    from site_studies.reports.figures import page

    full, chosen = options.size == "full", options.only or EXPERIMENTS
    if "real-data" in chosen and not options.records:
        if options.only:
            raise InputError("--records: the real-data experiment needs a file of charging records")
        err.print("Leaving out the real-data experiment, which needs --records FILE.")
    solver_samples = paper_experiments.samples(10) if full else paper_experiments.samples(1, (20,))
    plans: dict[str, tuple[Callable[[Any], Any], Sequence[Any], Callable[[Any], Any]]] = {
        "mobility": (
            paper_experiments.mobility,
            paper_experiments.samples(50 if full else 2),
            experiment_report.mobility_section,
        ),
        "solver": (
            paper_experiments.solver,
            [(s, options.solver_seconds) for s in solver_samples],
            experiment_report.solver_section,
        ),
    }
    if options.records and "real-data" in chosen:
        jobs = list(itertools.product(_folded(options.records, CAPS_KW if full else CAPS_KW[1::2]), STUDIED_POLICIES))
        plans["real-data"] = (paper_experiments.real_data, jobs, experiment_report.real_data_section)
    try:
        options.output.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{options.output}: cannot make the folder: {error.strerror}") from error
    sections = []
    for name, (measure, work, describe) in ((name, plan) for name, plan in plans.items() if name in chosen):
        with progress(name, len(work)) as on_done:
            rows = list(itertools.chain.from_iterable(on_all_cores(measure, work, on_done)))
        write_atomically(options.output / f"{name}.csv", _as_csv(rows))
        sections.append(section := describe(rows))
        write_atomically(options.output / f"{name}.png", section.image)
        out.print(f"\n{section.title}. {section.text}")
        print_table(section.table)
    write_atomically(options.output / "index.html", page(f"The paper's experiments, {options.size} size", sections))
    err.print(f"Wrote {options.output / 'index.html'}, with each plot and its samples beside it.")


def _folded(path: Path, caps_kw: Sequence[float]) -> list[Scenario]:
    reading = read_records(path, ReadOptions(sites=5))
    variants = (BuildOptions(cap_kw, fold=True, sites=5, leave=leave) for leave in (False, True) for cap_kw in caps_kw)
    return [build_scenario(reading, variant) for variant in variants]


def _as_csv(rows: list[dict[str, Any]]) -> str:
    text = io.StringIO()
    writer = csv.DictWriter(text, rows[0], lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue()
