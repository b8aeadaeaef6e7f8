"""Fetches a site's closed requests, and sums their energy and cost for the monthly figures and the export by tag."""

import math
from collections.abc import AsyncIterator
from datetime import datetime
from zoneinfo import ZoneInfo

from msgspec import Struct

from aggregator_service.mqtt.operator_client import Operator
from aggregator_service.protocol.messages import Finished


class Bill(Struct):
    charges: int = 0
    energy_wh: int = 0
    cost: float | None = None
    cost_at_once: float | None = None
    unpriced_wh: int = 0  # the energy of charges whose cost is not known

    def add(self, row: Finished) -> None:
        self.charges, self.energy_wh = self.charges + 1, self.energy_wh + row.delivered_wh
        if row.cost is None:
            self.unpriced_wh += row.delivered_wh
            return
        at_once = row.cost if row.cost_at_once is None else row.cost_at_once
        self.cost, self.cost_at_once = (
            round((self.cost or 0) + row.cost, 4),
            round((self.cost_at_once or 0) + at_once, 4),
        )


async def closed_requests(operator: Operator, site: str, since_s: float = -math.inf) -> AsyncIterator[Finished]:
    """A site's closed requests that ended at or after `since_s`, the most recently recorded first.

    A charger may deliver an old record late, so the search ends only at a page that has nothing but older requests.
    """
    before: int | None = 2**62
    while before is not None:
        answer = await operator.tell_site(site, {"do": "finished", "before": before})
        rows = [row for row in answer.finished if row.ended_s >= since_s]
        for row in rows:
            yield row
        before = answer.next if rows else None


def month_of(date_s: float, zone: ZoneInfo) -> str:
    return f"{datetime.fromtimestamp(date_s, zone):%Y-%m}"


def month_start_s(month: str, zone: ZoneInfo) -> float:
    return datetime.strptime(month, "%Y-%m").replace(tzinfo=zone).timestamp()
