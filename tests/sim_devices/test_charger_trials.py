"""Trials with OCPP chargers: they pass, and fail if the site or the bridge is broken."""

from collections import Counter

import pytest

from aggregator_service.safety.ledger import Ledger
from aggregator_service.supply.device_draw import DrawHistory
from aggregator_service.supply.other_load import OtherLoad
from device_bridges.ocpp.connector import Connector
from sim_devices.faults.bridge_trial import run_bridge_trial
from sim_devices.faults.charger_loop_trial import run_charger_loop_trial
from sim_devices.faults.machines import ViolationError


def starve_one_charger(self, now_ms, next_order=Connector.next_order):
    return None if self.device == "cp1" else next_order(self, now_ms)


@pytest.mark.parametrize("seed", range(6))
def test_a_charger_that_never_gets_power_fails_the_bridge_trial(monkeypatch, seed):
    monkeypatch.setattr(Connector, "next_order", starve_one_charger)
    with pytest.raises(ViolationError, match="service did not resume"):
        run_bridge_trial(seed)


def test_behind_a_meter_no_fuse_is_overloaded_and_steady_days_are_calm():
    counts = sum(map(run_charger_loop_trial, range(1, 21)), Counter())
    assert min(counts["overloads"], counts["faults"], counts["steady days checked for unused power"]) > 0
    assert counts["stops on lively days"] < counts["cars"] / 3


@pytest.mark.parametrize("seed", [0, 21])
def test_a_crowded_fuse_is_not_shared_out_anew_when_only_estimates_move(seed):
    assert run_charger_loop_trial(seed)["cars"] > 2


def test_a_seed_always_gives_the_same_outcome():
    assert run_charger_loop_trial(2) == run_charger_loop_trial(2)


@pytest.mark.parametrize(
    ("owner", "name", "broken", "seed", "complaint"),
    [
        (OtherLoad, "_rise_if_certain", lambda *_: None, 19, "not ended in time"),
        (Ledger, "limit_w", lambda *_: 10**6, 0, "over the fuse"),
        (DrawHistory, "add", lambda *_: False, 6, "while nothing changes"),
        (Connector, "next_order", starve_one_charger, 30, "stay unused"),
    ],
    ids=["no cut", "raise before lower", "own draw taken for other load", "starved"],
)
def test_without_any_one_rule_a_trial_behind_a_meter_fails(monkeypatch, owner, name, broken, seed, complaint):
    """Each seed fails without its rule. When the trials change, search for the seeds again."""
    run_charger_loop_trial(seed)
    monkeypatch.setattr(owner, name, broken)
    with pytest.raises(ViolationError, match=complaint):
        run_charger_loop_trial(seed)
