import csv
import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

import gridhop
from aggregator_service.scheduling.loss import lateness_weight, lateness_weights
from aggregator_service.scheduling.model import Snapshot, Waiting
from aggregator_service.scheduling.modes import top_useful_kw
from aggregator_service.scheduling.paper import priority
from aggregator_service.scheduling.policies import POLICIES
from tests.support.tools import reference

THREE = [
    Waiting("big", 40, 40, 5, (2, 5, 10)),
    Waiting("soon", 2, 8, 2, (1, 2, 5)),
    Waiting("tight", 15, 15, 3, (1, 5)),
]


@pytest.mark.parametrize(
    ("policy", "expected"),
    [
        ("paper", {"tight": 5, "big": 5, "soon": 2}),
        ("paper-paced", {"tight": 5, "big": 5, "soon": 2}),
        ("earliest-deadline", {"soon": 2, "tight": 5, "big": 5}),
        ("highest-power", {"big": 10, "tight": 1, "soon": 1}),
        ("least-laxity", {"tight": 5, "big": 5, "soon": 2}),
    ],
)
def test_a_plan_worked_out_on_paper(policy, expected):
    assert POLICIES[policy].plan(Snapshot(12, 1, THREE)) == expected


def test_the_two_readings_of_the_paper_differ_on_who_gets_a_trickle():
    assert POLICIES["paper"].plan(Snapshot(5, 1, THREE)) == {"tight": 1, "big": 2, "soon": 2}
    assert POLICIES["paper-paced"].plan(Snapshot(5, 1, THREE)) == {"tight": 5}


@pytest.mark.parametrize(("due_slots", "expected"), [(5, 0.125), (2, 0.5), (1, 0.5), (0, 0.5), (-2, 1.5)])
def test_the_papers_priority_before_at_and_after_the_last_free_slot(due_slots, expected):
    assert priority(Waiting("a", 5, 10, due_slots, (1,))) == expected


def test_a_deadline_inside_the_slot_makes_a_higher_mode_useful():
    assert [top_useful_kw(Waiting("a", 2, 2, due, (2, 4, 8)), 1) for due in (1, 0.5, 0)] == [2, 4, 2]


@given(st.sampled_from([0, 1e-9, 0.3, 1.8, 100]), st.integers(0, 400), st.integers(0, 400))
def test_the_closed_form_of_lateness_is_the_sum(criticality, first, last):
    expected = sum(lateness_weight(criticality, late) for late in range(first, last + 1))
    assert lateness_weights(criticality, first, last) == pytest.approx(expected)


def test_the_worked_example():
    paper = gridhop.simulate(reference("scenarios/tiny.json"), "paper")
    assert paper.loss == pytest.approx(5 * math.e**2 + 4.15 * math.e**1.6 + 0.3)
    assert (paper.late_kwh, paper.moves) == (9.15, 1)
    assert gridhop.simulate(reference("scenarios/tiny.json"), "earliest-deadline").loss == pytest.approx(
        4 * math.e**1.6
    )


def test_late_energy_agrees_with_an_independent_implementation():
    with reference("scenarios/reference.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["policy"] in POLICIES]
    assert rows
    for row in rows:
        result = gridhop.simulate(reference(f"scenarios/{row['scenario']}.json"), row["policy"])
        assert result.late_kwh == pytest.approx(float(row["late_kwh"]), rel=0.02), row
