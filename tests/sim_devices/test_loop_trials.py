"""Closed-loop trials with meters and cars: the fuses hold, and a trial fails if any one rule is removed."""

from collections import Counter

import pytest

from aggregator_service.circuits.limits import Limits
from aggregator_service.loads.hidden_overdraw import HiddenOverdraw
from aggregator_service.supply.device_draw import DrawHistory, Extremes
from aggregator_service.supply.other_load import OtherLoad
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


@pytest.mark.parametrize("seed", [3687, 12791], ids=["beside unused grants", "stopped by another meter"])
def test_a_car_that_takes_more_than_its_grant_is_found(seed):
    assert run_loop_trial(seed)["overloads"] < 10


def raises_need_only_fit_the_plan(self, now_ms, update=OtherLoad.update):
    update(self, now_ms)
    self.bound_w = self.planned_w(now_ms)


def no_fuses_in_the_ledger(self, taken, _wiring, own_w=0, _own_na=()):
    return self.cap_w - taken.total_w + own_w, None


@pytest.mark.parametrize(
    ("owner", "name", "broken", "seed", "complaint"),
    [
        (Limits, "room", no_fuses_in_the_ledger, 51, "over the fuse"),
        (OtherLoad, "update", raises_need_only_fit_the_plan, 611, "over the fuse"),
        (DrawHistory, "since", lambda self, _ms: Extremes.of(self.now), 236, "over the fuse"),
        (OtherLoad, "brace", lambda *_, **__: None, 61, "not ended in time"),
        (OtherLoad, "_fall", lambda *_: None, 1292, "stay unused"),
        (HiddenOverdraw, "switched", lambda *_: None, 47, "disobedient"),
    ],
    ids=["fuses", "raise on a guess", "meter not late", "cut too small", "never falls", "forgets"],
)
def test_without_any_one_rule_a_trial_fails(monkeypatch, owner, name, broken, seed, complaint):
    """Each seed is the lowest that fails without its rule. When the trials change, search for the seeds again."""
    run_loop_trial(seed)
    monkeypatch.setattr(owner, name, broken)
    with pytest.raises(ViolationError, match=complaint):
        run_loop_trial(seed)
