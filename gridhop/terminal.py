"""What commands show a person: progress on standard error, results on standard output."""

import argparse
import json
import math
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

from sim_devices.scenarios.score import Score, format_loss

Number = TypeVar("Number", int, float)

# Markup is off so that users' text stays text.
out = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)
err = Console(markup=False, highlight=False, emoji=False, soft_wrap=True, stderr=True)


def print_json(result: Mapping[str, Any]) -> None:
    print(json.dumps(result, allow_nan=False))


def print_score(result: Score) -> None:
    out.print(f"loss      {format_loss(result.loss)}")
    out.print(f"late      {result.late_kwh:,.2f} of {result.energy_kwh:,.2f} kWh")
    out.print(f"on time   {result.on_time:,} of {result.requests:,} requests")
    out.print(f"moves     {result.moves:,}")
    out.print(f"switches  {result.switches:,}")


def print_site_figures(result: Score) -> None:
    out.print(
        f"missing   {result.missing_kwh:,.2f} kWh; {result.under_half:,} left with under half, {result.empty:,} empty"
    )
    out.print(f"pauses    {result.pauses:,}")
    out.print(f"cost      {result.cost:,.2f}, or {result.net_cost:,.2f} including the missing energy's worth")


def print_table(rows: Sequence[Sequence[str]]) -> None:
    """The first row is the header. Cells are never cut short, however narrow the terminal."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for number, (first, *rest) in enumerate(rows):
        cells = [first.ljust(widths[0]), *map(str.rjust, rest, widths[1:])]
        out.print("  ".join(cells).rstrip(), style=None if number else "bold")


class Given(argparse.Action):
    """Stores a flag's value and adds its name to `options.given`, so that a given value can be told from a default."""

    def __call__(self, _parser: object, options: argparse.Namespace, value: object, _flag: object = None) -> None:
        vars(options).update({self.dest: value, "given": (*options.given, self.dest)})


def within(kind: type[Number], low: float, high: float) -> Callable[[str], Number]:
    """An argparse type for a finite number in a range."""

    def parse(text: str) -> Number:
        try:
            value = kind(text)
            if math.isfinite(value) and low <= value <= high:
                return value
        except (ValueError, OverflowError):
            pass
        noun = "whole number" if kind is int else "number"
        raise argparse.ArgumentTypeError(f"expected a {noun} from {low:g} to {high:g}, got {text!r}")

    return parse


@contextmanager
def progress(label: str, total: int) -> Iterator[Callable[[int], None]]:
    """Yields a function to call with the count done: a bar on a terminal, a line every few seconds in a log."""
    if err.is_terminal:
        columns = (TextColumn(label, markup=False), BarColumn(), MofNCompleteColumn(), TimeElapsedColumn())
        with Progress(*columns, console=err, transient=True) as bar:
            task = bar.add_task(label, total=total)
            yield lambda done: bar.update(task, completed=done)
        return
    shown = time.monotonic()

    def show(done: int) -> None:
        nonlocal shown
        if time.monotonic() - shown > 3:
            shown = time.monotonic()
            err.print(f"{label} {done}/{total}")

    yield show
