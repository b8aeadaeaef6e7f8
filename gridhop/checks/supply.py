"""Checks a site's meters and its price feed by reading them as the site itself would."""

import asyncio
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

from msgspec.structs import replace

from aggregator_service.circuits.tree import CircuitTree
from aggregator_service.meter_feeds import MeterFeeds
from aggregator_service.mqtt.broker_address import BrokerAddress
from aggregator_service.mqtt.link import Link, monotonic_ms
from aggregator_service.price_feed import fetch_apart
from aggregator_service.protocol.messages import MeterStatus
from aggregator_service.settings.meters import MeterSettings
from aggregator_service.settings.site_settings import SiteSettings
from aggregator_service.storage.store import Store
from aggregator_service.storage.wall_clock import WallClock
from aggregator_service.supply.available import Supply
from aggregator_service.supply.doubts import FROZEN, REVERSED
from aggregator_service.supply.metering import Meter
from aggregator_service.supply.meters.clamps import advice
from aggregator_service.supply.meters.reader import TOTAL
from aggregator_service.tariffs.prices import Prices
from aggregator_service.tariffs.rates import FeedError
from gridhop.checks.verdict import Verdict, wait_until

EXPORT_W = 50  # an export above this is not a rounding error
BURST_S = 1  # for the rest of a measurement that comes in several messages
UNSEEN_W = 1000  # a meter that shows this much less than the site's own devices draw does not see them rightly


class Running(NamedTuple):
    """What a running site says of its meters, and what its devices measure. Empty if the site is not running."""

    meters: Sequence[MeterStatus] = ()
    drawn_w: int = 0
    is_awaited: bool = False  # the site runs, but has yet to publish the state of its meters


async def check_meters(
    settings: SiteSettings, brokers: Sequence[BrokerAddress], seconds: float, running: Callable[[], Running]
) -> list[Verdict]:
    if not settings.meters:
        return []
    now_ms, tree = monotonic_ms(), CircuitTree(settings.circuits, settings.volts)
    supply = Supply(replace(settings, cap_signal=None), tree, Store(None), WallClock(time.time, now_ms), now_ms)
    feeds, meters = MeterFeeds(supply, lambda: None), supply.metering.meters

    def hear(topic: str, payload: bytes, retained: bool) -> None:
        supply.hear(topic, payload, monotonic_ms(), retained=retained)

    link = Link(brokers, hear, feeds.own.connected)
    link.subscribe(list(dict.fromkeys([*feeds.own.filters(), *supply.topics()])))
    values = {meter.reader: dict[int, float]() for meter in meters}

    def has_all() -> bool:
        feeds.tend(link, monotonic_ms())
        for reader, known in values.items():
            known |= {sample.channel: sample.value for sample in reader.take()}
        lacks_battery = any(reader.battery and reader.battery_w(monotonic_ms()) is None for reader in values)
        is_early = lacks_battery or running().is_awaited
        return not is_early and all(meter.channels.keys() <= values[meter.reader].keys() for meter in meters)

    try:
        await wait_until(has_all, seconds)
        if any(len(reader.layout.topics) > 1 for reader in values):
            await asyncio.sleep(min(BURST_S, seconds))
            has_all()
    finally:
        await asyncio.gather(link.close(), feeds.close())
    return [judge_reading(settings, meter, values[meter.reader], running(), monotonic_ms()) for meter in meters]


def judge_reading(
    settings: SiteSettings, meter: Meter, known: dict[int, float], running: Running, now_ms: int
) -> Verdict:
    """Judge a meter that the check has read itself. `known` has the latest sample of each channel."""
    reader = meter.reader
    reader.review(now_ms)
    battery_w = reader.battery_w(now_ms)
    status = MeterStatus(
        name=meter.settings.name,
        silent=not meter.channels.keys() <= known.keys(),
        fault=reader.fault or (reader.battery.fault if reader.battery and battery_w is None else ""),
        power_w=round(known[TOTAL]) if TOTAL in known else None,
        phases_ma=tuple(round(known[phase] * 1000) if phase in known else None for phase in (1, 2, 3)),
    )
    verdict = judge_meter(settings, status, running, reader.powers_w(now_ms))
    if battery_w is None:
        return verdict
    flow = f"{'discharges' if battery_w >= 0 else 'charges'} at {abs(battery_w) / 1000:.2f} kW"
    return replace(verdict, text=f"{verdict.text}. The battery {flow}")


def judge_meter(
    settings: SiteSettings, meter: MeterStatus, running: Running, powers_w: dict[int, float] | None = None
) -> Verdict:
    """`powers_w` has the phases whose own power gives their direction; by default their currents are taken to."""
    part = f"meter {settings.id}/{meter.name}"
    own = next(each for each in settings.meters if each.name == meter.name)
    # Only the running site can compare the readings with the steps of its devices.
    found = next(
        (m for m in running.meters if m.name == meter.name and (REVERSED in m.fault or FROZEN in m.fault)), None
    )
    if found:
        return Verdict(part, "failed" if found.silent else "warning", found.fault.partition(": ")[2])
    if meter.silent or meter.power_w is None:
        return Verdict(part, "failed", f"{meter.fault or 'no reading'}. For a slow meter, raise --seconds")
    phases_a = {phase: ma / 1000 for phase, ma in enumerate(meter.phases_ma, 1) if ma is not None}
    text = ", ".join([f"{meter.power_w / 1000:.2f} kW", *(f"L{p} {amps:.1f} A" for p, amps in phases_a.items())])
    if powers_w is None:
        powers_w = {phase: amps * settings.volts for phase, amps in phases_a.items()}
    if doubt := _sign_doubt(own, meter.power_w, powers_w) or _unseen_doubt(settings, own, meter.power_w, running):
        return Verdict(part, "warning", f"{text}: {doubt}")
    return Verdict(part, "warning", f"{text}; {meter.fault}") if meter.fault else Verdict(part, "ok", text)


def _sign_doubt(meter: MeterSettings, total_w: float, powers_w: dict[int, float]) -> str:
    exporting = [phase for phase, power_w in powers_w.items() if power_w < -EXPORT_W]
    if not exporting and total_w >= -EXPORT_W:
        return ""
    text = f"the meter shows export. Unless something is generating, a clamp is reversed: {advice(meter, exporting)}"
    if idle := [f"L{phase}" for phase, power_w in powers_w.items() if abs(power_w) <= EXPORT_W]:
        return f"{text}. Then check again with a load on {' and '.join(idle)}"
    return text


def _unseen_doubt(settings: SiteSettings, meter: MeterSettings, total_w: float, running: Running) -> str:
    is_main = CircuitTree(settings.circuits, settings.volts).number(meter.circuit) == 0
    if not (is_main and meter.traits().includes_devices) or total_w >= running.drawn_w - UNSEEN_W or meter.battery:
        return ""
    return (
        f"the site's own devices report {running.drawn_w / 1000:.2f} kW, which is more than the meter shows. "
        "Unless something is generating or a device has just started, a clamp is reversed or on the wrong wire"
    )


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
