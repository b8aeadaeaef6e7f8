"""What a replayed site hears from outside: its meter, its price feed and its grid operator's cap."""

import json
import math
import random
from collections.abc import Callable
from datetime import UTC, datetime
from functools import partial

from aggregator_service.settings.config import SiteConfig
from aggregator_service.settings.meters import MeterSettings
from sim_devices.replay.chargers.configuration import METER_LAG_SECONDS, METER_NOISE_W, SIGNAL_SECONDS
from sim_devices.replay.chargers.installation import Installation
from sim_devices.replay.chargers.power_log import PowerLog
from sim_devices.replay.chargers.timeline import Script
from sim_devices.scenarios.scenario import Scenario, Site

DAY_S = 86_400
PRICES_COME_S = 13 * 3600  # the time of day at which tomorrow's prices are published
METER, FEED, GRID = "meter", "price feed", "grid operator"  # their names on the network


class Surroundings:
    def __init__(
        self, scenario: Scenario, site: Site, installation: Installation, log: PowerLog, slot_ms: Callable[[int], int]
    ) -> None:
        """`slot_ms` gives the time of a boundary."""
        self._scenario, self._site, self._installation, self._log = scenario, site, installation, log
        self._slot_ms, self._slot = slot_ms, 0

    def start(self, config: SiteConfig, rng: random.Random) -> None:
        timeline = self._installation.timeline
        if isinstance(self._site.other_kw, tuple) or isinstance(self._site.cap_kw, tuple):
            timeline.start(self._follow_slots())
        if config.meter:
            timeline.start(self._read_meter(config.meter, rng))
        if config.tariff and config.tariff.topics:
            timeline.start(self._publish_prices(config.tariff.topics[0]))
        if config.cap_signal:
            timeline.start(self._signal_cap(config.cap_signal.topic))

    def _follow_slots(self) -> Script:
        for slot in range(1, self._scenario.slots):
            yield self._slot_ms(slot)
            self._slot = slot
            self._log.begin_slot(slot, self._slot_ms(slot))

    def _read_meter(self, meter: MeterSettings, rng: random.Random) -> Script:
        """Each reading is a little off, and arrives a little late."""
        network, error_w = self._installation.network, METER_NOISE_W / 3
        time_ms = 1000 * rng.randrange(1 + meter.traits().period_ms // 1000)
        period_ms = max(1000, meter.traits().period_ms)
        while True:
            yield time_ms
            if meter.power:
                text = json.dumps([round(power_w + rng.uniform(-error_w, error_w)) for power_w in self._log.phases_w()])
            else:
                text = str(round(self._log.total_w() + rng.uniform(-error_w, error_w)))
            send = partial(network.publish, METER, meter.topic, text.encode())
            self._installation.timeline.at(time_ms + 1000 * METER_LAG_SECONDS // 2, send)
            time_ms += period_ms

    def _publish_prices(self, topic: str) -> Script:
        """Today's prices and, from 13:00, tomorrow's. The message is retained, as a feed's would be."""
        installation, slot_s = self._installation, self._scenario.slot_minutes * 60
        first_s = installation.began_s + self._slot_ms(0) / 1000
        while True:
            date_s = max(first_s, installation.date_s)
            known_until_s = ((date_s - PRICES_COME_S) // DAY_S + 2) * DAY_S
            slots = range(math.floor((date_s // DAY_S * DAY_S - first_s) / slot_s), self._scenario.slots)
            rates = [
                {"start": _text(start_s), "end": _text(start_s + slot_s), "value": self._site.price_at(slot)}
                for slot in slots[: math.ceil(2 * DAY_S / slot_s) + 1]
                if slot >= 0 and (start_s := first_s + slot * slot_s) < known_until_s
            ]
            installation.network.publish(FEED, topic, json.dumps(rates).encode(), retain=True)
            yield 1000 * (known_until_s - DAY_S + PRICES_COME_S - installation.began_s)

    def _signal_cap(self, topic: str) -> Script:
        """At each boundary, and regularly between."""
        network = self._installation.network
        while True:
            network.publish(GRID, topic, str(self._site.cap_at(self._slot)).encode())
            boundary_ms = self._slot_ms(self._slot + 1) + 1
            soon_ms = network.now_ms + 1000 * SIGNAL_SECONDS
            yield min(soon_ms, boundary_ms) if boundary_ms > network.now_ms else soon_ms


def _text(date_s: float) -> str:
    return datetime.fromtimestamp(date_s, UTC).isoformat()
