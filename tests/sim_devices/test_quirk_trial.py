"""The trial of chargers that misbehave passes, and each of its checks fails on a bridge that lacks an ability."""

import pytest
from msgspec.structs import replace

from device_bridges.ocpp import connector
from device_bridges.ocpp.switch import Switch
from sim_devices.faults.machines import ViolationError
from sim_devices.quirk_trial.trial import run_quirk_trial


def never_stop(monkeypatch):
    monkeypatch.setattr(Switch, "next_stop", lambda *_: None)


def never_stop_or_alarm(monkeypatch):
    never_stop(monkeypatch)
    never_alarm(monkeypatch)


def never_start(monkeypatch):
    monkeypatch.setattr(Switch, "next_start", lambda *_: None)
    never_alarm(monkeypatch)


def never_alarm(monkeypatch):
    tell(monkeypatch, lambda told, _: replace(told, fault="", fixed_w=None))


def never_forget(monkeypatch):
    """Keep the full current aside for the bad charger, with or without a car."""
    tell(monkeypatch, lambda told, at: replace(told, fixed_w=at.modes.full_w) if at.device == "bad" else told)


def tell(monkeypatch, change, condition=connector.condition):
    monkeypatch.setattr(connector, "condition", lambda at, now_ms: change(condition(at, now_ms), at))


@pytest.mark.parametrize(
    ("spoil", "seed", "promise"),
    [
        (never_stop, 136, "overload"),
        (never_stop_or_alarm, 174, "uncounted"),
        (never_start, 312, "stuck"),
        (never_forget, 17, "starved"),
    ],
)
def test_each_check_fails_on_a_bridge_that_lacks_the_ability(monkeypatch, spoil, seed, promise):
    """When the trial changes, search for the seeds again."""
    assert run_quirk_trial(seed)["cars"] > 1
    spoil(monkeypatch)
    with pytest.raises(ViolationError, match=f": {promise}: "):
        run_quirk_trial(seed)
