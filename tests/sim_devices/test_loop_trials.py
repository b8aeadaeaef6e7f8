from collections import Counter

import pytest

from aggregator_service.circuits.limits import Limits
from aggregator_service.site.hidden_overdraw import HiddenOverdraw
from aggregator_service.supply.device_draw import DrawHistory, Extremes
from aggregator_service.supply.other_load import OtherLoad
from aggregator_service.supply.sensorless import SensorlessCredit
from sim_devices.faults.loop_trial import DAYS, run_loop_trial
from sim_devices.faults.machines import ViolationError


@pytest.mark.parametrize("first", range(0, 120, 40))
def test_no_fuse_is_overloaded_and_steady_days_are_calm(first):
    counts = sum(map(run_loop_trial, range(first, first + 40)), Counter())
    assert min(counts["overloads"], counts["faults"], counts["changes of mode on steady days"]) > 0
    assert counts["stops on lively days"] < counts["cars"] / 3


def test_a_seed_always_tells_the_same_story():
    assert run_loop_trial(2) == run_loop_trial(2)


def raises_need_only_fit_the_plan(self, now_ms, update=OtherLoad.update):
    update(self, now_ms)
    self.bound_w = self.planned_w(now_ms)


def taken_at_their_word(self, _reading_w, _devices, now, *_, **__):
    self.credit_w = now.assumed_w


def no_fuses_in_the_ledger(self, taken, _wiring):
    return self.cap_w - taken.total_w, None


@pytest.mark.parametrize(
    ("owner", "name", "broken", "day", "complaint"),
    [
        (Limits, "room", no_fuses_in_the_ledger, "lively", "over the fuse|not ended in time"),
        (OtherLoad, "update", raises_need_only_fit_the_plan, "lively", "over the fuse"),
        (SensorlessCredit, "read", taken_at_their_word, "lively", "over the fuse"),
        (DrawHistory, "since", lambda self, _ms: Extremes.of(self.now), "steady", "over the fuse|nothing changes"),
        (OtherLoad, "brace", lambda *_, **__: None, "lively", "not ended in time"),
        (OtherLoad, "_fall", lambda *_: None, "steady", "stay unused"),
        (HiddenOverdraw, "switched", lambda *_: None, "unruly", "disobedient"),
    ],
    ids=["fuses", "raise on a guess", "credit unseen", "meter not late", "cut too small", "never falls", "forgets"],
)
def test_without_any_one_rule_a_trial_fails(monkeypatch, owner, name, broken, day, complaint):
    monkeypatch.setattr(owner, name, broken)
    with pytest.raises(ViolationError, match=complaint):
        for seed in range(1600):
            if DAYS[seed % len(DAYS)] == day:
                run_loop_trial(seed)
