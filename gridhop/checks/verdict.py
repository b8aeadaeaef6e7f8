"""The result of one check of an installation, and a helper that waits for a condition."""

import asyncio
from collections.abc import Callable
from typing import Literal

from msgspec import Struct


class Verdict(Struct, frozen=True, omit_defaults=True):
    part: str
    outcome: Literal["ok", "warning", "failed"]
    text: str
    state: str = ""  # of a charger's connector


async def wait_until(is_done: Callable[[], bool], seconds: float) -> None:
    ends_s = asyncio.get_running_loop().time() + seconds
    while not is_done() and asyncio.get_running_loop().time() < ends_s:
        await asyncio.sleep(0.05)
