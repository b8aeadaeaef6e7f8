"""Has every connector report at once, for a command that should not wait for their regular reports."""

import asyncio
from collections.abc import Callable, Collection

from aggregator_service.mqtt.link import monotonic_ms
from aggregator_service.protocol import topics
from aggregator_service.protocol.messages import encode
from site_portal.observed_state import ObservedState

STEP_S = 0.1
SETTLE_MS = 1200  # for a further connector's report, and for the site's grant
RUNNING_BRIDGE_MS = 3000  # in which a running bridge answers for every charger that has ever connected


async def call_roll(
    observed: ObservedState,
    publish: Callable[[str, bytes], None],
    chargers: Collection[str],
    seconds: float,
    *,
    awaits_new: bool = False,
) -> None:
    """Return once the chargers have been heard, or after `seconds`.

    Unless `awaits_new`, chargers that have never connected are not waited for, and nor is a bridge that is down. The
    number of a charger's connectors is not known, so each connector that reports has the next one called.
    """
    called: set[str] = set()
    heard, began_ms = 0, monotonic_ms()
    news_ms = began_ms
    while (now_ms := monotonic_ms()) < began_ms + seconds * 1000:
        for id in chargers:
            unheard = (each for each in observed.chargers[id].devices() if each not in observed.devices)
            if (wanted := next(unheard, None)) and wanted not in called:
                called.add(wanted)
                publish(topics.command(wanted), encode({"do": "report"}))
        if heard != (count := sum(id in observed.chargers for id in observed.devices)):
            heard, news_ms = count, now_ms
        is_complete = all(id in observed.devices for id in chargers)
        if now_ms - news_ms >= SETTLE_MS and (is_complete or (observed.is_bridge_down and not awaits_new)):
            return
        if now_ms - news_ms >= RUNNING_BRIDGE_MS and observed.bridge and not awaits_new:
            return
        await asyncio.sleep(STEP_S)
