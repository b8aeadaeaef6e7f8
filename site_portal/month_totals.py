"""A site's month for its page: the totals of its charges, and its saving, which is worked out in a thread and kept."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from zoneinfo import ZoneInfo

from msgspec import Struct

from aggregator_service.accounts.saving import Saving, saving
from aggregator_service.circuits.tree import CircuitTree
from aggregator_service.mqtt.operator_client import Operator
from aggregator_service.protocol.accounts import Charge, Month, Quarter
from aggregator_service.settings.config import Config
from aggregator_service.settings.wiring import SiteWiring
from site_portal.bills import ended_charges, pages

WAIT_S = 1.0  # for a saving, before the page is answered with the previous one
REST_FACTOR = 20  # a saving that took longer than `WAIT_S` is not worked out again for this many times as long
MAX_KEPT = 1000
QUARTER_S = 900


class Bill(Struct):
    charges: int = 0
    energy_wh: int = 0
    cost: float | None = None
    cost_at_once: float | None = None
    unpriced_wh: int = 0  # the energy whose cost is not known
    estimated_wh: int = 0  # the energy that was spread over a gap, or was not read from a meter

    def add(self, charge: Charge) -> None:
        self.charges += 1
        self.energy_wh += charge.delivered_wh
        self.estimated_wh += charge.estimated_wh
        self.unpriced_wh += charge.delivered_wh if charge.cost is None else charge.unpriced_wh
        if charge.cost is not None:
            at_once = charge.cost if charge.cost_at_once is None else charge.cost_at_once
            self.cost = round((self.cost or 0) + charge.cost, 4)
            self.cost_at_once = round((self.cost_at_once or 0) + at_once, 4)


async def quarters_of(operator: Operator, site: str, from_s: float, to_s: float) -> list[Quarter]:
    """In order of time."""
    command = {"do": "quarters", "from_s": from_s, "to_s": to_s}
    return [quarter async for page in pages(operator, site, command) for quarter in page.quarters][::-1]


async def saving_of(config: Config, operator: Operator, site: str, month: Month) -> Saving | None:
    charges = [charge async for charge in ended_charges(operator, site, month=month.name, lines=True)]
    first_s = min([month.from_s, *(charge.asked_s for charge in charges if charge.lines)])
    quarters = await quarters_of(operator, site, max(0, first_s - QUARTER_S), month.to_s)
    settings = config.site_settings(site)
    wiring = SiteWiring(CircuitTree(settings.circuits, settings.volts), settings.wiring)
    return await asyncio.to_thread(saving, month, charges, quarters, wiring, ZoneInfo(settings.timezone))


class _Kept(Struct):
    basis: object = None  # that `result` was worked out from
    result: Saving | None = None
    work: asyncio.Task[None] | None = None
    rests_until_s: float = 0


class Savings:
    """Keeps the saving of each site and month until what it is based on changes."""

    def __init__(self) -> None:
        self._kept: dict[tuple[str, str], _Kept] = {}

    async def get(
        self, key: tuple[str, str], basis: object, work_out: Callable[[], Awaitable[Saving | None]]
    ) -> tuple[Saving | None, bool]:
        """Return the latest saving, and whether a newer one is yet to come. A failure to work it out is raised once."""
        kept = self._kept[key] = self._kept.pop(key, _Kept())  # the most recently used comes last
        if len(self._kept) > MAX_KEPT:
            del self._kept[next(iter(self._kept))]
        if not kept.work and kept.basis != basis and time.monotonic() >= kept.rests_until_s:
            kept.work = asyncio.create_task(self._renew(kept, basis, work_out))
            await asyncio.wait([kept.work], timeout=WAIT_S)
        if (work := kept.work) and work.done():
            kept.work = None
            work.result()
        return kept.result, kept.basis != basis

    @staticmethod
    async def _renew(kept: _Kept, basis: object, work_out: Callable[[], Awaitable[Saving | None]]) -> None:
        began_s = time.monotonic()
        kept.result, kept.basis = await work_out(), basis
        if (took_s := time.monotonic() - began_s) > WAIT_S:
            kept.rests_until_s = time.monotonic() + REST_FACTOR * took_s
