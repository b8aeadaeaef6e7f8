"""Fetches closed requests, ended charges and billing periods from the sites."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from datetime import datetime, timedelta
from typing import Any, TypeVar
from zoneinfo import ZoneInfo

from aggregator_service.errors import InputError, RunError
from aggregator_service.mqtt.operator_client import Operator
from aggregator_service.protocol.accounts import Charge, Month
from aggregator_service.protocol.messages import Answer, Finished

Found = TypeVar("Found")


async def ask_sites(sites: Sequence[str], ask: Callable[[str], Awaitable[Found]]) -> dict[str, Found]:
    """Ask all sites at once. Fails with the words of every site that failed, rather than leave a site out."""
    found: dict[str, Found] = {}
    errors: list[InputError | RunError] = []
    for site, result in zip(sites, await asyncio.gather(*map(ask, sites), return_exceptions=True), strict=True):
        if isinstance(result, InputError | RunError):
            errors.append(result)
        elif isinstance(result, BaseException):
            raise result
        else:
            found[site] = result
    if errors:
        raise type(errors[0])("; ".join(map(str, errors)))
    return found


async def pages(operator: Operator, site: str, command: dict[str, Any]) -> AsyncIterator[Answer]:
    before: int | None = 2**62
    while before is not None:
        answer = await operator.tell_site(site, command | {"before": before})
        yield answer
        before = answer.next


async def ended_charges(
    operator: Operator, site: str, *, month: str = "", card: str = "", lines: bool = False
) -> AsyncIterator[Charge]:
    """The charges that ended in a billing period, or that have a card in any spelling, or both."""
    async for page in pages(operator, site, {"do": "charges", "month": month, "tag": card, "lines": lines}):
        for charge in page.charges:
            yield charge


async def billing_month(operator: Operator, site: str, name: str = "") -> tuple[Month, Answer]:
    """A billing period, the present one if `name` is empty, and the whole answer that it came in."""
    answer = await operator.tell_site(site, {"do": "months", "month": name})
    if answer.month is None:
        raise RunError(f"site {site} keeps no accounts; update it")
    return answer.month, answer


async def period_at(operator: Operator, site: str, date_s: float, zone: ZoneInfo) -> Month:
    """The billing period that holds a date. It begins in that calendar month, or in the one before."""
    date = datetime.fromtimestamp(date_s, zone)
    month, _ = await billing_month(operator, site, f"{date:%Y-%m}")
    if date_s < month.from_s:
        month, _ = await billing_month(operator, site, f"{date.replace(day=1) - timedelta(days=1):%Y-%m}")
    return month


async def closed_requests(operator: Operator, site: str) -> AsyncIterator[Finished]:
    """The most recently recorded first."""
    async for page in pages(operator, site, {"do": "finished"}):
        for row in page.finished:
            yield row
