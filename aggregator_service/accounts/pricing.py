"""What a charge costs, worked out from its lines and the journal whenever it is asked for."""

from collections.abc import Sequence
from typing import NamedTuple

from msgspec.structs import replace

from aggregator_service.accounts.costs import cost_per_kwh, sun_share
from aggregator_service.accounts.journal import Journal
from aggregator_service.accounts.records import Record
from aggregator_service.protocol.accounts import Charge, Line, Price, Quarter
from aggregator_service.protocol.messages import Finished


class Amounts(NamedTuple):
    cost: float | None
    price: float | None  # for the driver
    unpriced_wh: float
    is_guess: bool


class Pricing:
    """Prices any number of charges by the journal as it is at one moment."""

    def __init__(self, journal: Journal) -> None:
        self._journal = journal
        self._quarters: dict[int, tuple[Quarter, float]] = {}  # with the share of their devices' energy from the sun

    def amounts(self, lines: Sequence[Line], earlier_cost: float | None) -> Amounts:
        cost, price, unpriced_wh, is_guess = earlier_cost, earlier_cost, 0.0, False
        for line in lines:
            quarter, sun = self._quarter(line.quarter_ms)
            if (prices := _price_of(quarter, line.price)) is None:
                unpriced_wh += line.wh
                continue
            per_kwh = cost_per_kwh(prices, sun)
            cost = (cost or 0) + line.wh / 1000 * per_kwh
            price = (price or 0) + line.wh / 1000 * (per_kwh if prices.driver is None else prices.driver)
            is_guess = is_guess or prices.is_guess
        return Amounts(cost, price, unpriced_wh, is_guess)

    def finished(self, record: Record) -> Finished:
        row = Finished(*(getattr(record, name) for name in Finished.__struct_fields__))
        if not record.lines or (cost := self.amounts(record.lines, record.cost).cost) is None:
            return row
        return replace(row, cost=round(cost, 4), cost_at_once=round(self._cost_at_once(record, cost), 4))

    def charge(self, number: int, record: Record, peak_windows_s: Sequence[tuple[float, float]]) -> Charge:
        cost, price, unpriced_wh, is_guess = self.amounts(record.lines, record.cost)
        earlier_wh = record.delivered_wh - sum(line.wh for line in record.lines)
        in_peak = (line.wh for line in record.lines for a, b in peak_windows_s if a <= line.quarter_ms / 1000 < b)
        return Charge(
            number=number,
            device=record.device,
            name=record.name,
            request=record.request,
            tag=record.tag,
            asked_s=record.asked_s,
            ended_s=record.ended_s,
            delivered_wh=record.delivered_wh,
            first_register_wh=record.first_register_wh,
            last_register_wh=record.last_register_wh,
            estimated_wh=round(sum(line.estimated_wh for line in record.lines)),
            is_incomplete=record.is_incomplete,
            cost=cost and round(cost, 6),
            cost_at_once=self._cost_at_once(record, cost) if record.lines and cost is not None else record.cost_at_once,
            price=price and round(price, 6),
            unpriced_wh=round(unpriced_wh + (earlier_wh if record.cost is None else 0)),
            is_price_guessed=is_guess,
            peak_wh=round(sum(in_peak), 3),
            modes_w=record.modes_w,
            terminals=record.terminals,
            top_draw_w=record.top_draw_w,
            top_mode_w=record.top_mode_w,
        )

    def _cost_at_once(self, record: Record, cost: float) -> float:
        """The cost at its top mode from its arrival, with no cap in the way and the other devices as they were."""
        if not record.modes_w:
            return cost
        left_wh, total = sum(line.wh for line in record.lines), record.cost_at_once or 0
        wh_a_second = max(record.modes_w) * self._journal.speed / 3600
        from_s = min(record.ended_s, record.asked_s + (record.delivered_wh - left_wh) / wh_a_second)
        to_s = min(record.ended_s, from_s + left_wh / wh_a_second)
        own_wh = {line.quarter_ms: line.wh for line in record.lines}
        for key, index, start_s, end_s in self._journal.pieces(from_s, to_s):
            quarter, wh = self._quarter(key)[0], left_wh * ((end_s - start_s) / (to_s - from_s) if to_s > from_s else 1)
            if prices := _price_of(quarter, index):
                total += (
                    wh / 1000 * cost_per_kwh(prices, sun_share(quarter, quarter.devices_wh - own_wh.get(key, 0) + wh))
                )
        return total

    def _quarter(self, key: int) -> tuple[Quarter, float]:
        if (known := self._quarters.get(key)) is None:
            quarter = self._journal.measured(key)
            known = self._quarters[key] = quarter, sun_share(quarter, quarter.devices_wh)
        return known


def _price_of(quarter: Quarter, index: int) -> Price | None:
    return quarter.prices[min(index, len(quarter.prices) - 1)] if quarter.prices else None
