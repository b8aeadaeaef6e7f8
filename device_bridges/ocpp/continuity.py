"""Decides whether a charge that was open in the store is still the one at its connector.

The store may be an old one, put back from a backup. The charger will then never repeat the stop of that charge, nor the
start of the next. A message that names its transaction settles the matter; for the others there is only the register.
"""

from copy import copy

from aggregator_service.protocol.units import MS_PER_HOUR
from device_bridges.ocpp.charges import JITTER_WH, Charge
from device_bridges.ocpp.limit import LimitState
from device_bridges.ocpp.station import Station

SAVE_MS = 60_000  # how often a running charge is stored
NAME_WAIT_MS = 30_000  # for a message that names the transaction, after a reading that does not fit


class Doubt:
    def __init__(self, charge: Charge, limit: LimitState, station: Station, phases: int) -> None:
        self.known = copy(charge)  # as it was stored
        self.is_asked = False  # for a message that names the transaction
        self._fits = False
        self._misfit_ms: int | None = None
        self._speed, self._top_w = station.speed, 1.1 * station.watts(station.config.max_a, phases)
        is_limited = station.state.default_a == 0 and station.style.profile != "relative" and not limit.disobeys
        is_limited = is_limited and not station.is_switched
        self._is_bounded = is_limited and charge.counted and not station.loses_limits_offline
        unread_ms = SAVE_MS + 4 * station.reading_ms
        self._most_w_ms = self._top_w * unread_ms + 1.1 * station.watts(limit.amps, phases) * limit.lease_ms

    def fits(self, register_wh: float | None, at_s: float) -> bool:
        """Whether the charge can have brought the register this far while the bridge was down.

        It had only the rest of its lease. Once a register has fitted, the bridge has watched the charge itself.
        """
        known = self.known
        if self._fits or register_wh is None or known.register_wh is None:
            return self._fits or not known.is_restored
        most_w_ms = self._most_w_ms + (0 if self._is_bounded else self._top_w * 1000 * max(0, at_s - known.read_s))
        most_wh = 1 if known.is_restored else most_w_ms * self._speed / MS_PER_HOUR
        self._fits = -JITTER_WH < register_wh - known.register_wh <= most_wh
        return self._fits

    def is_hopeless(self, now_ms: int) -> bool:
        """Note a reading that does not fit. Returns whether the wait for the transaction's name is over."""
        if self._misfit_ms is None:
            self._misfit_ms = now_ms
        return now_ms - self._misfit_ms >= NAME_WAIT_MS
