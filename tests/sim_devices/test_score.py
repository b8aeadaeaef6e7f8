"""Scoring a schedule: the loss, the count of switches, and each rule that a schedule can break."""

import math

import pytest

from sim_devices.scenarios.schedule import Row, save_schedule
from sim_devices.scenarios.score import BrokenRuleError, score
from tests.support.builders import request, scenario

e = math.e


@pytest.mark.parametrize(
    ("changes", "rows", "loss", "late_kwh"),
    [
        ({}, [Row(1, "a", "x", 5)], 0, 0),
        ({}, [Row(3, "a", "x", 5)], 5 * e + 5 * e**2, 5),
        ({}, [], 5 * (e + e**2 + e**3), 5),
        ({"departure": 1}, [], 5 * e, 5),
        ({"departure": 3}, [], 5 * (e + e**2), 5),
        ({"deadline": 5}, [], 0, 0),
        ({}, [Row(0, "a", "x", 0, "y"), Row(1, "a", "y", 5), Row(2, "a", "y", 5)], 1 + 0.5 * e, 0.5),
    ],
)
def test_the_loss(changes, rows, loss, late_kwh):
    result = score(scenario(request(criticality=1, mobile=True, initial_kwh=1, **changes)), rows)
    assert (result.loss, result.late_kwh) == pytest.approx((loss, late_kwh))


def test_a_pause_is_two_switches_and_a_change_one():
    rows = [Row(0, "a", "x", 1), Row(1, "a", "x", 2), Row(3, "a", "x", 2)]
    result = score(scenario(request(modes_kw=[1, 2], deadline=4)), rows)
    assert (result.switches, result.on_time) == (3, 1)


@pytest.mark.parametrize(
    ("changes", "rows", "complaint"),
    [
        ({"modes_kw": [11]}, [Row(0, "a", "x", 11)], "over its cap"),
        ({}, [Row(0, "a", "x", 4)], "no mode of 4"),
        ({}, [Row(0, "a", "y", 5)], "is at 'x'"),
        ({}, [Row(0, "b", "x", 5)], "no request 'b'"),
        ({"arrival": 1}, [Row(0, "a", "x", 5)], "has not arrived"),
        ({"departure": 1}, [Row(1, "a", "x", 5)], "has left"),
        ({"energy_kwh": 10}, [Row(0, "a", "x", 5)] * 2, "already acts"),
        ({}, [Row(0, "a", "x", 5), Row(1, "a", "x", 5)], "already complete"),
        ({"initial_kwh": 1}, [Row(0, "a", "x", 0, "y")], "not mobile"),
        ({"mobile": True}, [Row(0, "a", "x", 0, "y")], "lacks the energy"),
        ({"mobile": True, "site": "y"}, [Row(0, "a", "y", 0, "x")], "no route"),
        ({"mobile": True, "initial_kwh": 1}, [Row(0, "a", "x", 0, "y"), Row(0, "a", "y", 5)], "on the road"),
    ],
)
def test_each_broken_rule_is_caught(changes, rows, complaint):
    with pytest.raises(BrokenRuleError, match=complaint):
        score(scenario(request(**changes)), rows)


def test_ids_stay_text_in_the_schedule(tmp_path):
    save_schedule([Row(1, "=1+1", "a,b", 0, "y"), Row(0, "r", "x", 7.4)], tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_text() == 'slot,request,site,kw,move_to\n0,r,x,7.4,\n1,\'=1+1,"a,b",0,y\n'
