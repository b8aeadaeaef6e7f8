"""Keeps a device that floods the site with messages from delaying the other devices' reports.

Dropping its messages is not enough: at the broker, everyone's reports queue behind them. So during a flood the site
subscribes to each well-behaved device by name, and leaves the wildcard, for newcomers, to a second connection.
"""

from collections.abc import Callable

from aggregator_service.mqtt.link import Link
from aggregator_service.site.state_machine import Site

REVIEW_MS = 250


class FloodGate:
    def __init__(self, site: Site, link: Link, always: list[str], new_link: Callable[[], Link]) -> None:
        self._site, self._link, self._always, self._new_link = site, link, always, new_link
        self._side: Link | None = None
        self._named: set[str] = set()
        self._review_ms = 0
        link.subscribe([*always, *site.device_filters()])

    async def review(self, now_ms: int) -> None:
        site = self._site
        if not site.throttle.flooders:
            if self._side:
                self._link.subscribe([*self._always, *site.device_filters()])
                await self.close()
        elif now_ms >= self._review_ms:
            self._review_ms = now_ms + REVIEW_MS
            named = (site.in_lease.devices.keys() | site.open_requests.entries.keys()) - site.throttle.flooders.keys()
            if self._side is None or named != self._named:
                self._named = named
                self._link.subscribe([*self._always, *(name for id in named for name in site.device_filters(id))])
            if self._side is None:
                self._side = self._new_link()
                self._side.subscribe(site.device_filters())

    async def close(self) -> None:
        side, self._side = self._side, None
        if side:
            await side.close()
