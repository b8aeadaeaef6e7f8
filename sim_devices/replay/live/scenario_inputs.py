"""The supply, prices and message limit that a live replay passes to its sites, in place of a running site's own."""

import math
from collections.abc import Sequence

from aggregator_service.circuits.limits import Limits
from aggregator_service.circuits.tree import NA_PER_A, Wiring
from aggregator_service.protocol.messages import StatedRequest
from aggregator_service.protocol.units import MS_PER_HOUR
from aggregator_service.scheduling.cost_forecast import CostForecast, TariffTerms
from aggregator_service.scheduling.history.site_history import SiteHistory
from aggregator_service.site.replanning import Replanning
from aggregator_service.site.throttle import Throttle
from aggregator_service.supply.available import Supply
from aggregator_service.supply.device_draw import DeviceTallies


class ScenarioSupply(Supply):
    def set(self, caps_w: Sequence[int], fuses_a: Sequence[float]) -> bool:
        """Set what the scenario leaves the devices, now and in later slots. Returns whether the present changed."""
        self.cap_w, self.later_caps_w, self.source = caps_w[0], caps_w[1:], "scenario"
        fuses_na = tuple(math.floor(amps * NA_PER_A + 1e-3) for amps in fuses_a) or self.ratings.fuses_na
        before = self.planned
        self.planned = self.guarded = Limits(self.cap_w, fuses_na)
        return self.planned != before

    def update(self, devices: DeviceTallies, now_ms: int) -> None:
        """A scenario has no meter to read."""

    def is_impossible(self, stated: StatedRequest, wiring: Wiring | None) -> bool:
        """The model serves every request alike, whether or not it can be met."""
        return False


class ScenarioForecaster:
    def __init__(self, slot_ms: int, start_h: float) -> None:
        self.history = SiteHistory(slot_ms / MS_PER_HOUR)
        self._slot_ms, self._start_h, self._other_kw = slot_ms, start_h, 0.0

    def set(self, terms: TariffTerms, others_kw: dict[int, float], peak_kw: float) -> None:
        """Set the prices ahead, and add the other load of the latest slots. The last of those is the present one."""
        self._terms, self._peak_kw = terms, peak_kw
        for slot, self._other_kw in others_kw.items():
            self.history.other_load.note(slot, self._other_kw)

    def update(self, supply: Supply, replanning: Replanning, now_ms: int) -> None:
        """The replay itself asks for each plan."""

    def forecast(self, now_ms: int) -> CostForecast:
        slot, hour = now_ms / self._slot_ms, self._start_h + now_ms / MS_PER_HOUR
        return self.history.forecast(slot, hour, self._other_kw, self._peak_kw, self._terms)


class NoThrottle(Throttle):
    """A replay's clock stands still at each boundary, so any number of messages would count as a flood."""

    def admits(self, sender: str, now_ms: int) -> bool:
        return True
