"""The trial with frozen meters, a missing phase and a battery: it passes, and fails if the site's rule is removed."""

import pytest

from aggregator_service.supply.channel import Channel
from aggregator_service.supply.frozen import FrozenWatch
from aggregator_service.supply.meters.parts import Parts
from aggregator_service.supply.meters.reader import MeterReader
from sim_devices.faults.machines import ViolationError
from sim_devices.faults.misleading_trial import run_misleading_trial


@pytest.mark.parametrize(
    ("owner", "name", "broken", "seed", "complaint"),
    [
        (Channel, "_judge", lambda _: None, 15, "over the fuse"),
        (FrozenWatch, "is_behind", lambda *_: False, 18, "still trusted"),
        (Parts, "unmeasured", lambda _: frozenset(), 16, "over the fuse"),
        (MeterReader, "battery_w", lambda *_: 0, 8, "passes for solar surplus"),
    ],
    ids=["own draw taken off a frozen reading", "no alarm", "0 A believed", "battery ignored"],
)
def test_without_any_one_rule_a_trial_fails(monkeypatch, owner, name, broken, seed, complaint):
    """Each seed is the lowest that fails without its rule. When the trials change, search for the seeds again."""
    assert run_misleading_trial(seed)["cars"]
    monkeypatch.setattr(owner, name, broken)
    with pytest.raises(ViolationError, match=complaint):
        run_misleading_trial(seed)
