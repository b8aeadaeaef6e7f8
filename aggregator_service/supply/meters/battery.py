"""The power of a battery behind a meter, from its own topic or from the meter's messages."""

import math
from typing import Any

from aggregator_service.settings.meter_layout import Place
from aggregator_service.settings.meters import BatterySettings
from aggregator_service.supply.meters.payloads import contents, find, number


class Battery:
    def __init__(self, settings: BatterySettings, places: tuple[Place, ...]) -> None:
        self._settings, self._places = settings, places
        self._power_w, self._read_ms = 0.0, -math.inf
        self._cause = f"nothing has been heard on {places[0].topic or 'its register'}"

    @property
    def fault(self) -> str:
        """The text for a battery whose power is unknown."""
        return f"the battery's power is unknown, so only export counts as solar surplus: {self._cause}"

    def power_w(self, now_ms: int) -> float | None:
        """Positive while the battery discharges; None if there is no fresh value."""
        return self._power_w if now_ms - self._read_ms < 1000 * self._settings.max_age_seconds else None

    def read(self, topic: str, document: Any, now_ms: int) -> None:
        for place in (place for place in self._places if place.topic == topic):
            try:
                power_w = number(find(document, place.path), self._settings.unit)
            except ValueError as error:
                self._cause = f"cannot read {place.path or topic}: {error}; {contents(document)}"
            else:
                self._power_w, self._read_ms = -power_w if self._settings.invert else power_w, now_ms
                self._cause = f"there is no fresh value on {topic or 'its register'}"
                return
