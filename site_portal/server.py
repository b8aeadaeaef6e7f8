"""Runs the portal's process: the MQTT connection, the web server, and the work done once a second."""

import asyncio
import contextlib
import logging
import ssl
import time
from collections.abc import Sequence
from dataclasses import dataclass

from aiohttp import web

from aggregator_service.errors import InputError, RunError
from aggregator_service.mqtt.broker_address import BrokerAddress
from aggregator_service.mqtt.link import Link, monotonic_ms
from aggregator_service.mqtt.operator_client import Operator
from aggregator_service.protocol import topics
from aggregator_service.protocol.messages import MAX_MESSAGE_BYTES
from aggregator_service.settings.config import Config
from site_portal.access import access_middleware
from site_portal.api import Api
from site_portal.billing.office import Office
from site_portal.billing.routes import BillingRoutes
from site_portal.chargers.alarms import device_alarms
from site_portal.chargers.commands import ChargerCommands
from site_portal.chargers.routes import ChargerRoutes
from site_portal.drivers.carry_over import RequestCarryOver
from site_portal.drivers.opt_outs import OptOuts
from site_portal.drivers.records import DriverRecords
from site_portal.drivers.routes import DriverRoutes
from site_portal.home_assistant.connection import HomeAssistant
from site_portal.observed_state import ObservedState
from site_portal.openapi import describe
from site_portal.site_routes import SiteRoutes

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Door:
    """Where the web server listens, and the token and TLS context that protect it."""

    host: str
    port: int
    token: str
    tls: ssl.SSLContext | None = None


async def serve(config: Config, door: Door, brokers: Sequence[BrokerAddress], user: str) -> None:
    """Run until cancelled."""
    observed, records = ObservedState(config.chargers, monotonic_ms()), DriverRecords(config)

    def receive(topic: str, payload: bytes, _retained: bool) -> None:
        observed.receive(topic, payload, monotonic_ms())
        operator.receive(topic, payload)

    async def description(_request: web.Request) -> web.Response:
        return web.json_response(describe())

    link = Link(brokers, receive)
    operator: Operator = Operator(user, link.publish)
    link.subscribe([*ObservedState.FILTERS, topics.answers("+")])
    api, carry_over, home = Api(observed, operator, lambda: link.connected), RequestCarryOver(operator, records), None
    opt_outs = OptOuts(operator, records)
    if config.home_assistant:
        address = config.home_assistant.address()
        home = HomeAssistant([address] if address else brokers, config.timezone or "UTC", observed, operator)
    app = web.Application(middlewares=[access_middleware(door.token)], client_max_size=MAX_MESSAGE_BYTES)
    app.add_routes([*api.routes(), web.get("/openapi.json", description)])
    app.add_routes(SiteRoutes(config, observed, operator).routes())
    app.add_routes(ChargerRoutes(observed, ChargerCommands(observed, operator), api.with_unheard).routes())
    app.add_routes(DriverRoutes(config, observed, operator, records, opt_outs).routes())
    app.add_routes(BillingRoutes(Office(config, records), operator).routes())
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=1)
    await runner.setup()
    try:
        try:
            await web.TCPSite(runner, door.host, door.port, ssl_context=door.tls).start()
        except OSError as error:
            raise RunError(
                f"cannot listen on {door.host}:{door.port}: {error.strerror}; choose another --port"
            ) from error
        log.info("the dashboard is at %s://%s:%d/", "https" if door.tls else "http", door.host, door.port)
        while True:
            await asyncio.sleep(1)
            observed.sample(time.time(), monotonic_ms())
            with contextlib.suppress(InputError):  # the routes report a damaged file
                records.refresh()
            if records.choices or records.transfers:
                carry_over.review(api.device_views())
            if records.opted_out:
                opt_outs.review(api.device_views())
            if home:
                home.publish(api.with_unheard(), device_alarms(observed, api.with_unheard()))
    finally:
        await runner.cleanup()
        await asyncio.gather(link.close(), *([home.link.close()] if home else []))
