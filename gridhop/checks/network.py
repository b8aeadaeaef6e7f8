"""Checks that the brokers accept a login, and listens for the state of the sites, chargers and relays."""

import asyncio
import contextlib
import math
from collections.abc import Iterator, Sequence
from functools import partial

from msgspec.structs import replace

from aggregator_service.errors import RunError
from aggregator_service.mqtt.broker_address import BrokerAddress
from aggregator_service.mqtt.link import Link, monotonic_ms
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
from gridhop.checks.chargers import judge_chargers
from gridhop.checks.power_cut import check_power_cut
from gridhop.checks.supply import Running, check_meters, check_prices, judge_meter
from gridhop.checks.verdict import Verdict, wait_until
from gridhop.extras import has
from gridhop.logins import OPERATOR, Logins
from site_portal.chargers.alarms import device_alarms
from site_portal.chargers.roll_call import call_roll
from site_portal.observed_state import ObservedState
from site_portal.views import DeviceView, device_views, unheard_views

CONNECT_S = 5
RETAINED_S = 0.5
MAX_NAMED = 10


async def check_network(config: Config, seconds: float) -> list[Verdict]:
    logins, heard = Logins(config), _Heard(config)
    verdicts = [await _check_broker("broker", logins.brokers(OPERATOR))]
    if config.home_assistant and (address := config.home_assistant.address()):
        verdicts.append(await _check_broker("Home Assistant", [address]))
    if verdicts[0].outcome == "failed":
        return verdicts
    link = Link(logins.brokers(OPERATOR), heard.receive)
    link.subscribe(ObservedState.FILTERS)
    try:
        await link.wait_ready(CONNECT_S)
        await asyncio.sleep(RETAINED_S)
        checks = asyncio.gather(*(_check_supply(config, site.id, heard, seconds) for site in config.sites))
        supplies, _ = await asyncio.gather(checks, _await_devices(config, heard, link, seconds))
    finally:
        await link.close()
    devices = device_views(heard.observed, monotonic_ms()) + unheard_views(heard.observed, monotonic_ms())
    for site, found in zip(config.sites, supplies, strict=True):
        verdicts += [_judge_site(site.id, heard, devices), *found]
    verdicts += check_power_cut(config, heard.reports)
    return [*verdicts, *judge_chargers(heard.observed, devices), *_judge_relays(config, heard.reports)]


class _Heard:
    def __init__(self, config: Config) -> None:
        self.observed = ObservedState(config.chargers, -math.inf)
        self.statuses: dict[str, Status] = {}
        self.supplies: dict[str, SupplyStatus] = {}
        self.reports: dict[str, Report] = {}
        self._draws_w: dict[str, dict[str, int]] = {}  # for each site and device

    def running(self, site: str) -> Running:
        is_awaited = self.statuses.get(site, Status(False)).online and site not in self.supplies
        drawn_w = sum(self._draws_w.get(site, {}).values())
        return Running(self.supplies.get(site, SupplyStatus()).meters, drawn_w, is_awaited)

    def receive(self, topic: str, payload: bytes, _retained: bool) -> None:
        self.observed.receive(topic, payload, monotonic_ms())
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


async def _check_supply(config: Config, site: str, heard: _Heard, seconds: float) -> list[Verdict]:
    """Check one site's meters and prices.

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
    return [*meters, *prices]


def _judge_site(site: str, heard: _Heard, devices: list[DeviceView]) -> Verdict:
    part, status = f"site {site}", heard.statuses.get(site, Status(False))
    if not status.online:
        return Verdict(part, "warning", "it is not running; `gridhop run` starts it")
    text = f"{(status.load_w + status.base_w) / 1000:.1f} of {status.cap_w / 1000:g} kW"
    if status.alarms:
        named = [alarm.device for alarm in device_alarms(heard.observed, devices) if alarm.site == site]
        about = f"; see {', '.join(named[:MAX_NAMED])}{' and more' * (len(named) > MAX_NAMED)}" if named else ""
        alarms = ", ".join(status.alarms)
        return Verdict(part, "warning", f"{text}; alarms: {alarms}{about}. The dashboard says what to do")
    return Verdict(part, "ok", text)


async def _await_devices(config: Config, heard: _Heard, link: Link, seconds: float) -> None:
    """Wait for each charger's and relay's report, and for the names behind a site's alarm `overdraw`."""

    def is_complete() -> bool:
        overdrawn = {site for site, status in heard.statuses.items() if "overdraw" in status.alarms}
        return all(relay.id in heard.reports for relay in config.relays) and overdrawn <= heard.supplies.keys()

    waits = [wait_until(is_complete, seconds)]
    if chargers := heard.observed.first_connectors:
        waits.append(call_roll(heard.observed, link.publish, chargers, seconds, awaits_new=True))
    await asyncio.gather(*waits)


def _judge_relays(config: Config, reports: dict[str, Report]) -> Iterator[Verdict]:
    for relay in config.relays:
        if (report := reports.get(relay.id)) is None:
            remedy = "With `gridhop run` running, set it up with the address and login from `gridhop bridge list`"
            yield Verdict(f"relay {relay.id}", "failed", f"it has not been heard. {remedy}")
        else:
            text = f"connected, and {f'allowed {report.mode_w / 1000:.1f} kW' if report.request else 'idle'}"
            yield Verdict(f"relay {relay.id}", "failed" if report.fault else "ok", report.fault or text)
