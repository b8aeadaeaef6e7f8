"""Checks that the brokers accept a login, and listens for the state of the sites, chargers and relays."""

import asyncio
import contextlib
from collections.abc import Iterator, Sequence
from functools import partial

from msgspec.structs import replace

from aggregator_service.errors import RunError
from aggregator_service.mqtt.broker_address import BrokerAddress
from aggregator_service.mqtt.link import Link
from aggregator_service.protocol import topics
from aggregator_service.protocol.messages import (
    MAX_SUPPLY_BYTES,
    RefusedError,
    Report,
    Status,
    SupplyStatus,
    decode,
    decode_report,
)
from aggregator_service.settings.config import Config
from gridhop.checks.supply import Running, check_meters, check_prices, judge_meter
from gridhop.checks.verdict import Verdict, wait_until
from gridhop.extras import has
from gridhop.logins import OPERATOR, Logins

CONNECT_S = 5
RETAINED_S = 0.5


async def check_network(config: Config, seconds: float) -> list[Verdict]:
    logins, heard = Logins(config), _Heard()
    verdicts = [await _check_broker("broker", logins.brokers(OPERATOR))]
    if config.home_assistant and (address := config.home_assistant.address()):
        verdicts.append(await _check_broker("Home Assistant", [address]))
    if verdicts[0].outcome == "failed":
        return verdicts
    link = Link(logins.brokers(OPERATOR), heard.receive)
    link.subscribe([topics.of_site("+", "status"), topics.of_site("+", "supply"), topics.to_site("+", "report", "+")])
    try:
        await link.wait_ready(CONNECT_S)
        await asyncio.sleep(RETAINED_S)
        checks = [_check_site(config, site.id, heard, seconds) for site in config.sites]
        for found in await asyncio.gather(*checks, _check_devices(config, heard, seconds)):
            verdicts += found
    finally:
        await link.close()
    return verdicts


class _Heard:
    def __init__(self) -> None:
        self.statuses: dict[str, Status] = {}
        self.supplies: dict[str, SupplyStatus] = {}
        self.reports: dict[str, Report] = {}
        self._draws_w: dict[str, dict[str, int]] = {}  # for each site and device

    def running(self, site: str) -> Running:
        is_awaited = self.statuses.get(site, Status(False)).online and site not in self.supplies
        drawn_w = sum(self._draws_w.get(site, {}).values())
        return Running(self.supplies.get(site, SupplyStatus()).meters, drawn_w, is_awaited)

    def receive(self, topic: str, payload: bytes, _retained: bool) -> None:
        with contextlib.suppress(RefusedError):
            match topics.levels(topic):
                case ["sites", site, "status"]:
                    self.statuses[site] = decode(payload, Status)
                case ["sites", site, "supply"]:
                    self.supplies[site] = decode(payload, SupplyStatus, MAX_SUPPLY_BYTES)
                case ["sites", site, "report", device]:
                    self.reports[device] = report = decode_report(payload)
                    self._draws_w.setdefault(site, {})[device] = report.draw_w or 0


async def _check_broker(part: str, brokers: Sequence[BrokerAddress]) -> Verdict:
    link = Link(brokers, lambda *_: None)
    try:
        await link.wait_ready(CONNECT_S)
    except RunError as error:
        return Verdict(part, "failed", f"{error}. Check that it runs, and its address, login and CA")
    finally:
        await link.close()
    return Verdict(part, "ok", f"{link.broker} accepts the login")


async def _check_site(config: Config, site: str, heard: _Heard, seconds: float) -> list[Verdict]:
    """Check one site, its meters and its prices.

    A Modbus meter may accept only one connection, so if the site is running, its published readings are used.
    """
    settings, brokers = config.site_settings(site), Logins(config).brokers(site)
    status = heard.statuses.get(site, Status(False))
    modbus = {meter.name for meter in settings.meters if meter.modbus and (status.online or not has(["pymodbus"]))}
    own = replace(settings, meters=tuple(meter for meter in settings.meters if meter.name not in modbus))
    running = partial(heard.running, site)
    meters, prices = await asyncio.gather(
        check_meters(own, brokers, seconds, running), check_prices(own, brokers, seconds)
    )
    if modbus and status.online:
        await wait_until(lambda: site in heard.supplies, seconds)
        told = running().meters
        meters += [judge_meter(settings, meter, running()) for meter in told if meter.name in modbus]
        for name in modbus - {meter.name for meter in told}:
            meters.append(
                Verdict(f"meter {site}/{name}", "failed", "the running site does not read this meter; restart the site")
            )
    return [_judge_site(site, heard.statuses.get(site, status)), *meters, *prices]


def _judge_site(site: str, status: Status) -> Verdict:
    part = f"site {site}"
    if not status.online:
        return Verdict(part, "warning", "it is not running; `gridhop run` starts it")
    text = f"{(status.load_w + status.base_w) / 1000:.1f} of {status.cap_w / 1000:g} kW"
    if status.alarms:
        return Verdict(part, "warning", f"{text}; alarms: {', '.join(status.alarms)}. The dashboard says what to do")
    return Verdict(part, "ok", text)


async def _check_devices(config: Config, heard: _Heard, seconds: float) -> list[Verdict]:
    ids = {charger.id for charger in config.chargers} | {relay.id for relay in config.relays}
    await wait_until(lambda: ids <= heard.reports.keys(), seconds)
    return list(_judge_devices(config, heard.reports))


def _judge_devices(config: Config, reports: dict[str, Report]) -> Iterator[Verdict]:
    kinds = {charger.id: ("charger", charger.devices()) for charger in config.chargers}
    for id, (kind, devices) in (kinds | {relay.id: ("relay", [relay.id]) for relay in config.relays}).items():
        if id not in reports:
            remedy = "With `gridhop run` running, set it up with the address and login from `gridhop bridge list`"
            yield Verdict(f"{kind} {id}", "failed", f"it has not been heard. {remedy}")
        for device in (device for device in devices if device in reports):
            report = reports[device]
            text = f"connected, and {f'allowed {report.mode_w / 1000:.1f} kW' if report.request else 'idle'}"
            yield Verdict(f"{kind} {device}", "failed" if report.fault else "ok", report.fault or text)
