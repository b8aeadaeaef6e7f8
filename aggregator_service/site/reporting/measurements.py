"""Passes what the main meter and the devices measure to the accounts."""

from aggregator_service.accounts.site_accounts import Accounts
from aggregator_service.protocol.accounts import Dimming
from aggregator_service.site.devices.in_lease import DevicesInLease
from aggregator_service.storage.wall_clock import WallClock
from aggregator_service.supply.available import Supply

DIMMING_LOOK_MS = 1000


class Measurements:
    def __init__(self, accounts: Accounts, supply: Supply, in_lease: DevicesInLease, clock: WallClock) -> None:
        self._accounts, self._supply, self._in_lease, self._clock = accounts, supply, in_lease, clock
        self._limit_w: int | None = None
        self._looked_ms = 0

    def update(self, now_ms: int) -> None:
        """Call once after each update of the supply."""
        if (meter := self._supply.metering.main) and self._accounts.meter:
            for reading in meter.readings:
                self._accounts.meter.add(self._clock.date_s(reading.at_ms), reading.power_w, reading.battery_w)
        if signal := self._supply.signal:
            limit_w = signal.cap_w(now_ms)
            if limit_w is not None and limit_w >= self._supply.ratings.cap_w:
                limit_w = None
            if limit_w != self._limit_w or (limit_w is not None and now_ms - self._looked_ms >= DIMMING_LOOK_MS):
                self._limit_w, self._looked_ms = limit_w, now_ms
                self._log_dimming(devices_only=signal.settings.devices_only, is_silent=signal.is_silent(now_ms))

    def _log_dimming(self, *, devices_only: bool, is_silent: bool) -> None:
        date_s, order = self._accounts.journal.date_s, None
        if self._limit_w is not None:
            order = Dimming(
                from_s=date_s, to_s=date_s, limit_w=self._limit_w, devices_only=devices_only, is_silent=is_silent
            )
        self._accounts.dimmings.note(order, self._draw_w(date_s, devices_only=devices_only))

    def _draw_w(self, date_s: float, *, devices_only: bool) -> int | None:
        """A device without a sensor counts with its mode."""
        devices_w = sum(device.expected_w for device in self._in_lease.devices.values())
        meter, log = self._supply.metering.main, self._accounts.meter
        if devices_only or meter is None or log is None:
            return devices_w
        if (power_w := log.power_w(date_s)) is None:
            return None
        return max(0, round(power_w) + (0 if meter.traits.includes_devices else devices_w))
