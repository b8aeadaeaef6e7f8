"""Simulates a solar roof's meter and a day-ahead price feed for one site, at the simulated fleet's speed."""

import asyncio
import json
import math
import time
from collections.abc import Sequence
from datetime import UTC, datetime

from aggregator_service.mqtt.broker_address import BrokerAddress
from aggregator_service.mqtt.link import Link
from aggregator_service.settings.config import Config

LOGIN = "sim-weather"
METER_TOPIC, PRICES_TOPIC = "weather/roof", "weather/prices"
FIRST_HOUR = 7  # the morning's highest price, so that the first cars have something to wait for
ROOF_SHARE = 0.45  # of the site's cap, at noon


async def run_weather(config: Config, site: str, brokers: Sequence[BrokerAddress]) -> None:
    """Publish the roof's power and the prices until cancelled."""
    hour_s, peak_w = 3600 / config.speed, 1000 * ROOF_SHARE * config.site(site).cap_kw
    midnight_s, link = (time.time() // hour_s - FIRST_HOUR) * hour_s, Link(brokers, lambda *_: None)
    priced_hour = None
    try:
        while True:
            hour = (time.time() - midnight_s) / hour_s
            link.publish(METER_TOPIC, str(-round(peak_w * _sun(hour))).encode())
            if link.connected and int(hour) != priced_hour:
                priced_hour = int(hour)
                hours = range(priced_hour - 1, priced_hour + 40)
                dates = {
                    h: datetime.fromtimestamp(midnight_s + h * hour_s, UTC).isoformat() for h in (*hours, hours.stop)
                }
                rates = [{"start": dates[h], "end": dates[h + 1], "value": _price(h)} for h in hours]
                link.publish(PRICES_TOPIC, json.dumps(rates).encode(), retain=True)
            await asyncio.sleep(0.5)
    finally:
        await link.close()


def _sun(hour: float) -> float:
    return max(0, math.sin((hour - 6) / 12 * math.pi))


def _price(hour: int) -> float:
    """The price per kWh: high in the morning and the evening, and low at noon and at night."""
    return round(0.24 + 0.09 * math.cos((hour - 7) / 6 * math.pi) + 0.03 * math.cos((hour - 19) / 12 * math.pi), 3)
