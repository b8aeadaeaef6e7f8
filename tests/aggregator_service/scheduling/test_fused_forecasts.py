"""What a site foresees and offers to others, where a fuse carries less than the cap."""

import math

import pytest
from msgspec.structs import replace

from aggregator_service.circuits.tree import PHASES, Circuit, CircuitTree
from aggregator_service.scheduling.finish_times import estimate_finishes
from aggregator_service.scheduling.headroom import spare_for_guests_kw
from aggregator_service.scheduling.lookahead.advice import may_shed
from aggregator_service.scheduling.lookahead.room import load_ahead
from aggregator_service.scheduling.model import Snapshot, Waiting
from aggregator_service.scheduling.policies import POLICIES

TREE = CircuitTree([Circuit(id="main", max_a=20), Circuit(id="shed", max_a=10)], volts=200)  # 4 and 2 kW a phase


def car(id, phases=PHASES, circuit=None, mode_kw=2):
    wiring = TREE.wiring(circuit, phases)
    return Waiting(id=id, remaining_kwh=8, energy_kwh=8, due_slots=4, modes_kw=(mode_kw,), mobile=True, wiring=wiring)


def site(*requests, cap_kw=100):
    return Snapshot(cap_kw=cap_kw, slot_hours=1, requests=requests, fuses_a=TREE.fuses_a, volts=TREE.volts)


@pytest.mark.parametrize(
    ("cap_kw", "plan", "spare_kw"),
    [(100, {}, 12), (100, {"a": 2}, 6), (5, {"a": 2}, 3)],
    ids=["idle", "the fullest phase binds", "the cap binds"],
)
def test_guests_are_offered_only_what_the_main_fuse_carries(cap_kw, plan, spare_kw):
    assert spare_for_guests_kw(site(car("a", (2,), "shed"), cap_kw=cap_kw), plan) == pytest.approx(spare_kw)


def test_published_room_ends_at_the_main_fuse_whatever_the_later_caps():
    assert load_ahead(replace(site(), later_caps_kw=(500, 5)), []).room_wh()[:3] == (12_000, 24_000, 29_000)


@pytest.mark.parametrize(("cars", "is_crowded"), [(6, False), (7, True)])
def test_a_site_is_crowded_once_its_main_fuse_is(cars, is_crowded):
    assert may_shed(site(*(car(f"r{number}") for number in range(cars)))) == is_crowded


@pytest.mark.parametrize(
    ("other", "last_finish", "short_kwh"),
    [(car("b", (2,), "shed"), 4, 0), (car("b", (1,), "shed"), 8, 8), (car("b", (2,), "shed", mode_kw=3), math.inf, 8)],
    ids=["another phase", "the same phase", "too much for the fuse"],
)
def test_finish_times_take_account_of_a_branchs_fuse(other, last_finish, short_kwh):
    snapshot, policy = site(car("a", (1,), "shed"), other), POLICIES["earliest-deadline"]
    finish_slots, shortfall_kwh = estimate_finishes(snapshot, policy.plan(snapshot), policy.order)
    assert max(finish_slots) == pytest.approx(last_finish, abs=0.5)
    assert sum(shortfall_kwh) == pytest.approx(short_kwh)
