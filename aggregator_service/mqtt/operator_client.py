"""Sending commands to sites and devices, and waiting for their answers."""

import asyncio
import contextlib
import secrets
from collections.abc import Callable
from typing import Any

from aggregator_service.errors import InputError, RunError
from aggregator_service.protocol import topics
from aggregator_service.protocol.messages import Answer, RefusedError, decode, encode

ANSWER_S = 1.5
ATTEMPTS = 3  # every command is idempotent, so repeating it is safe
MAX_ANSWER_BYTES = 2**20


class Operator:
    def __init__(self, name: str, publish: Callable[[str, bytes], None]) -> None:
        self.filters = [topics.to_device(name, "answer", "+"), topics.answers("+")]
        self._name, self._publish = name, publish
        self._waiting: dict[str, asyncio.Future[Answer]] = {}

    def receive(self, topic: str, payload: bytes) -> None:
        match topics.levels(topic):
            case ["answers", _] | ["demo", "answer"] | ["devices", self._name, "answer", _] if self._waiting:
                with contextlib.suppress(RefusedError):
                    answer = decode(payload, Answer, MAX_ANSWER_BYTES)
                    if (future := self._waiting.pop(answer.ref, None)) and not future.done():
                        future.set_result(answer)

    async def tell_site(self, site: str, command: dict[str, Any]) -> Answer:
        return await self._tell(f"site {site}", topics.to_site(site, "command", self._name), command)

    async def tell_device(self, device: str, command: dict[str, Any]) -> Answer:
        return await self._tell(f"device {device}", topics.command(device), command)

    async def tell_demo(self, command: dict[str, Any]) -> Answer:
        return await self._tell("the demo", topics.demo("command"), command)

    async def _tell(self, who: str, topic: str, command: dict[str, Any]) -> Answer:
        """Send a command and return its answer. Raises InputError on a refusal, and RunError if no answer comes."""
        ref = secrets.token_hex(8)
        future: asyncio.Future[Answer] = asyncio.get_running_loop().create_future()
        self._waiting[ref] = future
        try:
            for _ in range(ATTEMPTS):
                self._publish(topic, encode(command | {"ref": ref}))
                if (await asyncio.wait([future], timeout=ANSWER_S))[0]:
                    if not future.result().ok:
                        raise InputError(f"{who} refused: {future.result().reason}")
                    return future.result()
        finally:
            self._waiting.pop(ref, None)
        raise RunError(f"{who} does not answer")
