"""Reads a file of any supported format into sheets of text cells. The content tells the format, not the name."""

import csv
import io
import json
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from datetime import timedelta
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from aggregator_service.errors import InputError
from aggregator_service.settings.files import MAX_FILE_BYTES, read_bytes
from site_studies.importers.encodings import decode

Sheet = list[list[str]]
SEPARATORS = (",", ";", "\t", "|")
HEAD_ROWS = 60  # the header must be among these
CUT_OFF = "\0cut off"  # as a row's only cell, marks a record that was cut off by the end of the file
_TOO_LARGE = f"it unpacks to more than the limit of {MAX_FILE_BYTES // 2**20} MiB"


def read_sheets(
    path: Path, encoding: str | None, note: Callable[[str], None], rate: Callable[[Sheet], int]
) -> list[Sheet]:
    """Read a file's sheets. `rate` scores how much a sheet's first rows look like records, to choose the separator."""
    data, whole = read_bytes(path), True
    if data.startswith(b"\x1f\x8b"):
        data, whole = _gunzip(data)
    if data.startswith(b"PK\x03\x04"):
        return _workbook(data)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("an old or password-protected Excel file; save it as .xlsx or CSV")
    text = decode(data, encoding, note)
    if not whole:
        note("The archive is cut off; what it holds was read.")
    if re.match(r'\s*(\{\s*["}]|\[\s*[{\]])', text):
        return [_from_json(text, note)]
    return [_from_csv(text, rate, whole=whole)]


def _gunzip(data: bytes) -> tuple[bytes, bool]:
    parts, size = [], 0
    try:
        while True:  # gzip files may be joined end to end
            unpacker = zlib.decompressobj(wbits=31)
            parts.append(unpacker.decompress(data, MAX_FILE_BYTES + 1 - size))
            if (size := size + len(parts[-1])) > MAX_FILE_BYTES:
                raise InputError(_TOO_LARGE)
            if not (data := unpacker.unused_data.lstrip(b"\0")):
                return b"".join(parts), unpacker.eof
    except zlib.error as error:
        raise InputError(f"the gzip archive is damaged ({error})") from error


def _from_csv(text: str, rate: Callable[[Sheet], int], *, whole: bool) -> Sheet:
    head = "\n".join(text[:200_000].split("\n")[: HEAD_ROWS + 40])

    def merit(separator: str) -> tuple[int, int]:
        try:
            rows = [[cell.strip() for cell in row] for row in csv.reader(io.StringIO(head), delimiter=separator)]
        except csv.Error:
            return -1, 0
        return rate(rows), sum(map(len, rows))

    rows = list(_rows(text, max(SEPARATORS, key=merit)))
    if len(rows) > 1 and not text.endswith("\n") and any(rows[-1]) and (not whole or len(rows[-1]) < len(rows[-2])):
        rows[-1] = [CUT_OFF]
    return rows


def _rows(text: str, separator: str) -> Iterator[list[str]]:
    reader, line, width = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=separator != "\t"), 1, 0
    try:
        for row in reader:
            # A quote that is never closed would swallow the rows after it silently.
            if reader.line_num > line and any(
                "\n" in cell and cell.count(separator) >= max(2, width - 1) for cell in row
            ):
                raise csv.Error("a quotation mark is not closed")
            line, width = reader.line_num + 1, max(width, len(row))
            yield [cell.strip() for cell in row]
    except csv.Error as error:
        raise InputError(f"line {line}: {error}") from error


def _workbook(data: bytes) -> list[Sheet]:
    if find_spec("openpyxl") is None:
        raise InputError("reading xlsx needs the extra `records` (pip install '.[records]'); or save the sheet as CSV")
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_FILE_BYTES:
                raise InputError(_TOO_LARGE)
        sheets = []
        for sheet in openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True).worksheets:
            sheet.reset_dimensions()  # some writers state a wrong size, which would hide rows
            sheets.append([[_cell(value) for value in row] for row in sheet.iter_rows(values_only=True)])
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever zipfile and the XML parser raise
        raise InputError(f"not a readable xlsx workbook; if it is a zip archive, unpack it first ({error})") from error
    return sheets


def _cell(value: object) -> str:
    if isinstance(value, timedelta):
        return f"{value // timedelta(hours=1)}:{value.seconds // 60 % 60:02}:{value.seconds % 60:02}"
    if isinstance(value, float) and not value.is_integer():
        return f"{value:.9f}"  # never three decimals, which could pass for thousands
    return "" if value is None or isinstance(value, list) else str(value).strip()


def _from_json(text: str, note: Callable[[str], None]) -> Sheet:
    items, whole = _json_items(text)
    if not whole:
        note("The JSON is cut off; the records before the cut were read.")
    flat = [_flattened(item) if isinstance(item, dict) else None for item in items]
    header = list(dict.fromkeys(key for item in flat if item for key in item))
    rows = [[_cell(item.get(key)) for key in header] if item else [CUT_OFF if item is None else "{}"] for item in flat]
    return [header, *rows]


def _json_items(text: str) -> tuple[list[Any], bool]:
    """The records of a list, of an object's longest list, or of one object a line; and whether the text is whole."""
    try:
        data = json.loads(text)
    except json.JSONDecodeError as error:
        return _salvage(text, error)
    except (ValueError, RecursionError) as error:
        raise InputError(f"not JSON: {error}") from error
    if isinstance(data, dict):
        lists = [value for value in data.values() if isinstance(value, list)]
        data = data["_items"] if isinstance(data.get("_items"), list) else max(lists, key=len, default=[data])
    return data, True


def _salvage(text: str, fault: json.JSONDecodeError) -> tuple[list[Any], bool]:
    by_line = fault.msg == "Extra data"
    start = (
        re.match("" if by_line else r"\s*\[", text)
        or re.search(r'"_items"\s*:\s*\[', text)
        or re.search(r"\[(?=\s*\{)", text)
    )
    items: list[Any] = []
    at, gap, decoder = start.end() if start else 0, re.compile(r"[\s,]*"), json.JSONDecoder()
    while start and (at := gap.match(text, at).end()) < len(text) and text[at] != "]":  # type: ignore[union-attr]
        try:
            item, at = decoder.raw_decode(text, at)
        except json.JSONDecodeError as error:
            if re.search(r"[{}]", text[error.pos :]):  # more follows, so this is damage and not a cut
                raise InputError(f"line {error.lineno}, column {error.colno}: not JSON: {error.msg}") from error
            return [*items, None], False
        items += item["_items"] if isinstance(item, dict) and isinstance(item.get("_items"), list) else [item]
    if not items or "{" in text[at:]:
        raise InputError(f"line {fault.lineno}, column {fault.colno}: not JSON: {fault.msg}")
    return items, by_line or at < len(text)


def _flattened(item: dict[str, Any]) -> dict[str, Any]:
    """Flatten a record by one level. Of a nested list, such as the driver's inputs, only the first entry is used."""
    flat: dict[str, Any] = {}
    for key, given in item.items():
        value = given[0] if isinstance(given, list) and given and isinstance(given[0], dict) else given
        flat |= {f"{key}.{inner}": v for inner, v in value.items()} if isinstance(value, dict) else {key: value}
    return flat
