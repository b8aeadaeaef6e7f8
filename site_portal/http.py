"""Decodes HTTP bodies and queries into records, and builds JSON and CSV responses."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TypeVar

import msgspec
from aiohttp import web

from aggregator_service.errors import InputError
from aggregator_service.protocol.messages import RefusedError, decode, encode
from aggregator_service.protocol.plain_words import explain
from site_portal.spreadsheets import csv_text

STATIC = Path(__file__).parent / "static"
Record = TypeVar("Record")


def json_response(value: object) -> web.Response:
    return web.Response(body=encode(value), content_type="application/json")


def csv_response(name: str, rows: Iterable[Sequence[object]]) -> web.Response:
    headers = {"Content-Disposition": f'attachment; filename="{name}"'}
    return web.Response(text=csv_text(rows), content_type="text/csv", headers=headers)


async def body_of(request: web.Request, kind: type[Record]) -> Record:
    try:
        return decode(await request.read() or b"{}", kind)
    except RefusedError as error:
        raise InputError(str(error)) from error


def query_of(request: web.Request, kind: type[Record]) -> Record:
    try:
        return msgspec.convert(dict(request.query), kind, strict=False)
    except msgspec.ValidationError as error:
        raise InputError(explain(error)) from error
