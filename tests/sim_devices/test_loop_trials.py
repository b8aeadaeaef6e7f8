"""Closed-loop trials with meters and cars: the fuses hold, and a trial fails if any one rule is removed."""

from collections import Counter

import pytest

from aggregator_service.circuits.limits import Limits
from aggregator_service.loads.hidden_overdraw import HiddenOverdraw
from aggregator_service.supply.device_draw import DrawHistory, Extremes
from aggregator_service.supply.other_load import OtherLoad
from device_firmware.lease import Lease
from sim_devices.faults.allowances import Cause, allowed_ms, summary
from sim_devices.faults.loop_trial import run_loop_trial
from sim_devices.faults.machines import ViolationError


@pytest.mark.parametrize("first", range(0, 120, 40))
def test_no_fuse_is_overloaded_and_steady_days_are_calm(first):
    counts = sum(map(run_loop_trial, range(first, first + 40)), Counter())
    assert min(counts["overloads"], counts["faults"], counts["changes of mode on steady days"]) > 0
    assert counts["stops on lively days"] < counts["cars"] / 3


def test_a_seed_always_gives_the_same_outcome():
    assert run_loop_trial(2) == run_loop_trial(2)


@pytest.mark.parametrize("seed", [2299, 3769, 13181, 17555])
def test_no_raise_slips_through_as_hidden_load_is_counted_in_part(seed):
    assert run_loop_trial(seed)["changes of mode on lively days"]


UNRULY = {
    "beside unused grants": 3687,
    "stopped by another meter": 12791,
    "beside a full car": 3359,
    "stopped along with a slower car": 14263,
    "stopped as it ramps": 14463,
    "with a sensor, lowered in small steps": 10231,
    "with a sensor, stopped by the meter": 10807,
}


@pytest.mark.parametrize("seed", UNRULY.values(), ids=UNRULY)
def test_a_car_that_takes_more_than_its_grant_is_found(seed):
    assert run_loop_trial(seed)["overloads"] < 10


STEADY = {
    "a car without a sensor starts beside one that has one": 4580,
    "a car without a sensor is lowered as it ramps": 3628,
    "noise reaches a new maximum": 9500,
    "a noisy meter sends only changes": 9256,
    "a low reading is followed by a high one": 18072,
    "a car without a sensor is credited with too much": 14564,
}


@pytest.mark.parametrize("seed", STEADY.values(), ids=STEADY)
def test_a_steady_day_is_calm_after_the_first_minute(seed):
    assert not any("correction" in what for what in +run_loop_trial(seed))


def test_the_credit_of_a_full_car_does_not_pass_to_one_that_is_about_to_start():
    assert run_loop_trial(2111)["changes of mode on unruly days"]


def test_a_car_that_ramps_ahead_of_its_sensor_earns_no_credit_for_another():
    assert run_loop_trial(129)["changes of mode on lively days"]


def test_an_overload_that_outlasts_the_stated_time_is_counted_under_its_cause():
    """The broker is down for 20 s while other load rises, so the site cannot lower the car."""
    counts = run_loop_trial(382)
    assert 10_000 < allowed_ms(counts, Cause.CUT_OFF) < 20_000
    assert summary([counts, counts])[-1].startswith("allowed, a device was cut off: 2 times in 2 seeds")


def test_a_day_without_faults_is_allowed_nothing_for_faults():
    counts = sum((run_loop_trial(seed) for seed in range(1, 60, 2) if seed % 8 != 7), Counter())
    assert counts["overloads"] > 5
    assert not any(allowed_ms(counts, cause) for cause in (Cause.READING_LOST, Cause.SITE_DOWN, Cause.CUT_OFF))


def raises_need_only_fit_the_plan(self, now_ms, update=OtherLoad.update):
    update(self, now_ms)
    self.bound_w = self.planned_w(now_ms)


def no_fuses_in_the_ledger(self, taken, _wiring, own_w=0, _own_na=()):
    return self.cap_w - taken.total_w + own_w, None


@pytest.mark.parametrize(
    ("owner", "name", "broken", "seed", "complaint"),
    [
        (Limits, "room", no_fuses_in_the_ledger, 51, "over the fuse"),
        (OtherLoad, "update", raises_need_only_fit_the_plan, 6, "over the fuse"),
        (DrawHistory, "since", lambda self, _ms: Extremes.of(self.now), 236, "over the fuse"),
        (OtherLoad, "brace", lambda *_, **__: None, 50, "not ended in time"),
        (OtherLoad, "planned_w", lambda self, _ms: 1.5 * self.worst_w, 4, "stay unused"),
        (HiddenOverdraw, "switched", lambda *_: None, 47, "disobedient"),
    ],
    ids=["fuses", "raise on a guess", "meter not late", "cut too small", "meter ignored", "forgets"],
)
def test_without_any_one_rule_a_trial_fails(monkeypatch, owner, name, broken, seed, complaint):
    """Each seed fails without its rule. When the trials change, search for the seeds again."""
    run_loop_trial(seed)
    monkeypatch.setattr(owner, name, broken)
    with pytest.raises(ViolationError, match=complaint):
        run_loop_trial(seed)


def readings_are_used_late(self, reading_w, at_ms, read=OtherLoad.read):
    waiting = self.__dict__.setdefault("waiting", [])
    waiting.append((reading_w, at_ms))
    self.read_ms = at_ms
    while waiting[0][1] <= at_ms - 5000:
        read(self, waiting.pop(0)[0], at_ms)


def lowerings_are_ignored(self, grant, now_ms, accept=Lease.accept):
    return grant["mode_w"] >= self.mode_w and accept(self, grant, now_ms)


def leases_are_longer(self, grant, now_ms, accept=Lease.accept):
    if taken := accept(self, grant, now_ms):
        self.ends_ms += 3000
    return taken


@pytest.mark.parametrize(
    ("owner", "name", "broken", "seed", "complaint"),
    [
        (OtherLoad, "read", readings_are_used_late, 74, "not ended in time"),
        (OtherLoad, "is_silent", lambda self, _ms: self.reading_w is None, 382, "not ended in time"),
        (Lease, "accept", lowerings_are_ignored, 382, "not ended in time"),
        (Lease, "accept", leases_are_longer, 6, "after the end of its lease"),
    ],
    ids=["slow site", "no worst case", "slow device", "long lease"],
)
def test_a_storm_excuses_no_fault_of_the_site_or_a_device(monkeypatch, owner, name, broken, seed, complaint):
    """Each seed is the lowest stormy one that fails so. When the trials change, search for the seeds again."""
    assert run_loop_trial(seed)["faults"]
    monkeypatch.setattr(owner, name, broken)
    with pytest.raises(ViolationError, match=complaint):
        run_loop_trial(seed)
