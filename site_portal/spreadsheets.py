"""Writes rows as CSV in which users' text stays text."""

import csv
import io
from collections.abc import Iterable, Sequence

from aggregator_service.settings.files import spreadsheet_text


def csv_text(rows: Iterable[Sequence[object]]) -> str:
    text = io.StringIO()
    csv.writer(text).writerows([spreadsheet_text(c) if isinstance(c, str) else c for c in row] for row in rows)
    return text.getvalue()
