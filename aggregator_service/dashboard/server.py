"""The dashboard's process: one MQTT connection, and the web server."""

import asyncio
import logging
import ssl
import time
from collections.abc import Sequence
from dataclasses import dataclass

from aiohttp import web

from aggregator_service.dashboard import home_assistant
from aggregator_service.dashboard.api import Api
from aggregator_service.dashboard.guard import guard
from aggregator_service.dashboard.openapi import describe
from aggregator_service.dashboard.picture import Picture
from aggregator_service.dashboard.views import site_views
from aggregator_service.errors import RunError
from aggregator_service.mqtt.broker_address import BrokerAddress
from aggregator_service.mqtt.link import Link, monotonic_ms
from aggregator_service.mqtt.operator_client import Operator
from aggregator_service.protocol import topics
from aggregator_service.protocol.messages import MAX_MESSAGE_BYTES

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Door:
    host: str
    port: int
    token: str
    tls: ssl.SSLContext | None = None


async def serve(door: Door, brokers: Sequence[BrokerAddress], user: str, *, with_home_assistant: bool) -> None:
    """Run until cancelled."""
    picture, bridge = Picture(), home_assistant.HomeAssistant()

    def receive(topic: str, payload: bytes, _retained: bool) -> None:
        picture.receive(topic, payload, monotonic_ms())
        operator.receive(topic, payload)

    async def description(_request: web.Request) -> web.Response:
        return web.json_response(describe())

    link = Link(brokers, receive, bridge.connected, home_assistant.WILL if with_home_assistant else None)
    operator: Operator = Operator(user, link.publish)
    link.subscribe([*Picture.FILTERS, topics.answers("+")])
    api = Api(picture, operator, lambda: link.connected)
    app = web.Application(middlewares=[guard(door.token)], client_max_size=MAX_MESSAGE_BYTES)
    app.add_routes([*api.routes(), web.get("/openapi.json", description)])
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
            picture.sample(time.time(), monotonic_ms())
            if with_home_assistant and link.connected:
                link.publish_all(bridge.updates(site_views(picture, monotonic_ms()), api.device_views(), time.time()))
    finally:
        await runner.cleanup()
        await link.close()
