"""The schedule file: a CSV row for each slot in which a request draws power or starts a move."""

import csv
import io
from collections.abc import Iterable
from os import PathLike
from pathlib import Path

from msgspec import Struct

from aggregator_service.settings.files import spreadsheet_text, write_atomically


class Row(Struct, frozen=True, gc=False, order=True):
    slot: int
    request: str
    site: str
    kw: float
    move_to: str = ""


def save_schedule(rows: Iterable[Row], path: str | PathLike[str]) -> None:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(Row.__struct_fields__)
    for row in sorted(rows):
        kw = repr(float(row.kw)).removesuffix(".0")
        request, site, move_to = map(spreadsheet_text, (row.request, row.site, row.move_to))
        writer.writerow((row.slot, request, site, kw, move_to))
    write_atomically(Path(path), text.getvalue())
