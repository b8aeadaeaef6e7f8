"""The closed-loop trial with meters that mislead. The currents are judged as in that trial, with no new allowance."""

from collections import Counter

from aggregator_service.supply.meters.reader import TOTAL
from sim_devices.faults.building import CAP, STEP_MS
from sim_devices.faults.loop_trial import LoopTrial, run_checked
from sim_devices.faults.machines import ViolationError
from sim_devices.faults.misleading_meters import BatteryBuilding, FrozenBuilding, MissingPhaseBuilding

CLEAR_STEP_W = 2000  # a measured step that no working meter hides
CLEAR_SHARE = 0.1  # of the reading, on top
REPORT_MS = 15_000  # from a car's step until its device has reported it
SURPLUS_MS = 60_000  # the longest that the plan may see a surplus at night, after a step of the cars
SURPLUS_W = 500


def run_misleading_trial(seed: int) -> Counter[str]:
    """Returns a count of what happened; raises `ViolationError` if a guarantee was broken."""
    return run_checked((FrozenTrial, MissingPhaseTrial, BatteryTrial)[seed % 3](seed), seed)


class FrozenTrial(LoopTrial):
    """The other load is constant. The meters freeze before the cars come, and stay frozen."""

    def __init__(self, seed: int) -> None:
        super().__init__(seed, "frozen", FrozenBuilding)
        self._stepped_ms = 0

    def step(self) -> None:
        super().step()
        building, now_ms, site = self.park.building, self.network.now_ms, self.site.site
        assert isinstance(building, FrozenBuilding) and site
        if not building.is_frozen:
            building.is_frozen = now_ms > building.physics.period_ms
            return
        meter = site.supply.metering.meters[0]
        if is_silent := meter.is_silent(self.site.now_ms()):
            self.counts["frozen meters distrusted"] = 1
            if meter.readings and meter.channels[TOTAL].is_distrusted:
                raise ViolationError("a distrusted meter's readings go to the accounts")
        measured_w = sum(point.draw_w for point in self.points.values() if point.has_sensor)
        is_clear = measured_w >= CLEAR_STEP_W + CLEAR_SHARE * abs(building.other_w[-1][CAP])
        is_missed = is_clear and building.includes_devices and not is_silent
        self._stepped_ms = self._stepped_ms + STEP_MS if is_missed else 0
        if self._stepped_ms > REPORT_MS + 3 * (building.traits.lag_ms + building.traits.period_ms):
            raise ViolationError("a meter that ignores the cars' measured step is still trusted")


class MissingPhaseTrial(LoopTrial):
    def __init__(self, seed: int) -> None:
        super().__init__(seed, "missing-phase", MissingPhaseBuilding)


class BatteryTrial(LoopTrial):
    def __init__(self, seed: int) -> None:
        super().__init__(seed, "battery", BatteryBuilding)
        self._surplus_ms = 0

    def step(self) -> None:
        super().step()
        site = self.site.site
        assert site
        has_surplus = site.supply.net_other_w(self.site.now_ms()) < -SURPLUS_W
        self._surplus_ms = self._surplus_ms + STEP_MS if has_surplus else 0
        if self._surplus_ms > SURPLUS_MS:
            raise ViolationError("the battery's discharge passes for solar surplus")
