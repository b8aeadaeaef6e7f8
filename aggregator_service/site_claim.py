"""Detects a second process for the same site on another machine, since both would hand out the whole cap."""

import contextlib

from msgspec import Struct

from aggregator_service.errors import RunError
from aggregator_service.protocol import topics
from aggregator_service.protocol.messages import Id, Message, RefusedError, Status, decode, encode
from aggregator_service.site.state_machine import Site

LISTEN_MS = 500  # how long the site only listens after its first connection


class Claim(Struct, frozen=True):
    instance: Id
    serving: bool


class SecondProcessError(RunError):
    pass


class SiteClaim:
    def __init__(self, site: Site) -> None:
        self.filters = [topics.of_site(site.settings.id, kind) for kind in ("claim", "status")]
        self._site = site
        self._speak_ms: int | None = None
        self._claim_wanted = False
        self._beaten = False

    def connected(self, now_ms: int) -> None:
        if self._speak_ms is None:
            self._speak_ms = now_ms + LISTEN_MS
        self._claim_wanted = True

    def serving(self, now_ms: int) -> bool:
        return self._speak_ms is not None and now_ms >= self._speak_ms

    def receive(self, topic: str, payload: bytes, now_ms: int) -> None:
        """Handle a claim or a status.

        A serving process beats one that is starting; between equals, the lower instance id wins.
        """
        own = self._site.instance
        with contextlib.suppress(RefusedError):
            if topic == self.filters[1]:
                status = decode(payload, Status)
                if not status.online:  # the delayed MQTT will of an earlier connection
                    self._site.connected()
                self._claim_wanted |= status.online and status.instance != own
            elif (claim := decode(payload, Claim)).instance != own:
                self._beaten |= (not claim.serving, claim.instance) < (not self.serving(now_ms), own)
                self._claim_wanted = True
                if claim.serving and self.serving(now_ms):
                    self._site.stored_holds.distrust(now_ms)

    def tick(self, now_ms: int) -> list[Message]:
        """Return this process's claim if one is due. Raises `SecondProcessError` if another process has won.

        A losing process that has served sends its claim first, so that the winner knows of unrecorded leases.
        """
        if self._claim_wanted and (self.serving(now_ms) or not self._beaten):
            self._claim_wanted = False
            claim = Claim(self._site.instance, self.serving(now_ms))
            return [Message(self.filters[0], encode(claim))]
        if self._beaten:
            raise SecondProcessError(f"another process already serves the site {self._site.settings.id}")
        return []
