"""Checks a site's meters and its price feed by reading them as the site itself would."""

import asyncio
import time
from collections.abc import Sequence

from msgspec.structs import replace

from aggregator_service.circuits.tree import CircuitTree
from aggregator_service.meter_feeds import MeterFeeds
from aggregator_service.mqtt.broker_address import BrokerAddress
from aggregator_service.mqtt.link import Link, monotonic_ms
from aggregator_service.price_feed import fetch_apart
from aggregator_service.protocol.messages import MeterStatus
from aggregator_service.settings.site_settings import SiteSettings
from aggregator_service.storage.store import Store
from aggregator_service.storage.wall_clock import WallClock
from aggregator_service.supply.available import Supply
from aggregator_service.supply.meters.reader import TOTAL
from aggregator_service.tariffs.prices import Prices
from aggregator_service.tariffs.rates import FeedError
from gridhop.checks.verdict import Verdict, wait_until

EXPORT_W = 50  # an export above this is not a rounding error


async def check_meters(settings: SiteSettings, brokers: Sequence[BrokerAddress], seconds: float) -> list[Verdict]:
    if not settings.meters:
        return []
    now_ms, tree = monotonic_ms(), CircuitTree(settings.circuits, settings.volts)
    supply = Supply(replace(settings, cap_signal=None), tree, Store(None), WallClock(time.time, now_ms), now_ms)
    feeds = MeterFeeds(supply, lambda: None)
    link = Link(brokers, feeds.own.hear, feeds.own.connected)
    link.subscribe(feeds.own.filters())
    values = {meter.reader: dict[int, float]() for meter in supply.metering.meters}

    def has_all() -> bool:
        feeds.tend(link, monotonic_ms())
        for reader, known in values.items():
            known |= {sample.channel: sample.value for sample in reader.take()}
        return all(meter.channels.keys() <= values[meter.reader].keys() for meter in supply.metering.meters)

    try:
        await wait_until(has_all, seconds)
    finally:
        await asyncio.gather(link.close(), feeds.close())
    verdicts = []
    for meter in supply.metering.meters:
        known = values[meter.reader]
        status = MeterStatus(
            name=meter.settings.name,
            silent=not meter.channels.keys() <= known.keys(),
            fault=meter.reader.fault,
            power_w=round(known[TOTAL]) if TOTAL in known else None,
            phases_ma=tuple(round(known[phase] * 1000) if phase in known else None for phase in (1, 2, 3)),
        )
        verdicts.append(judge_meter(settings, status))
    return verdicts


def judge_meter(settings: SiteSettings, meter: MeterStatus) -> Verdict:
    part = f"meter {settings.id}/{meter.name}"
    if meter.silent or meter.power_w is None:
        return Verdict(part, "failed", f"{meter.fault or 'no reading'}. For a slow meter, raise --seconds")
    phases_a = {phase: ma / 1000 for phase, ma in enumerate(meter.phases_ma, 1) if ma is not None}
    text = ", ".join([f"{meter.power_w / 1000:.2f} kW", *(f"L{p} {amps:.1f} A" for p, amps in phases_a.items())])
    reversed_ = [phase for phase, amps in phases_a.items() if amps * settings.volts < -EXPORT_W]
    if reversed_ or meter.power_w < -EXPORT_W:
        setting = "true" if len(reversed_) in (0, len(phases_a)) else reversed_
        advice = f"Unless something is generating, a clamp is reversed: turn it, or set invert = {setting}"
        return Verdict(part, "warning", f"{text}: the meter shows export. {advice}")
    return Verdict(part, "warning", f"{text}; {meter.fault}") if meter.fault else Verdict(part, "ok", text)


async def check_prices(settings: SiteSettings, brokers: Sequence[BrokerAddress], seconds: float) -> list[Verdict]:
    if not (settings.tariff and (feed := settings.tariff.feed)):
        return []
    part, prices = f"prices {settings.id}", Prices(settings.tariff, settings.timezone, Store(None))
    if feed.kind == "mqtt":
        link = Link(brokers, lambda _topic, payload, _retained: prices.hear(payload, time.time()))
        link.subscribe([feed.topic])
        await wait_until(lambda: bool(prices.revision or prices.fault), seconds)
        await link.close()
        fault = prices.fault or f"nothing came on {feed.topic}; publish the prices retained" * (not prices.revision)
    else:
        try:
            prices.take(await fetch_apart(feed), time.time())
            fault = ""
        except FeedError as error:
            fault = str(error)
    if fault or not (known_s := prices.known_s(time.time())):
        return [
            Verdict(part, "failed", fault or "the feed has no price for the present; check its area, and the clock")
        ]
    return [Verdict(part, "ok", f"{prices.at(time.time()):.4g} a kWh now, and known for {known_s / 3600:.0f} hours")]
