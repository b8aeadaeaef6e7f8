"""The saving, on journals that are small enough to work out by hand, and on seeded ones."""

import random
from collections import defaultdict
from zoneinfo import ZoneInfo

import pytest
from msgspec.structs import replace

from aggregator_service.accounts.saving import saving
from aggregator_service.circuits.tree import Circuit, CircuitTree
from aggregator_service.protocol.accounts import Charge, Line, Month, Price, Quarter
from aggregator_service.scheduling import equal_share
from aggregator_service.scheduling.model import Snapshot, Waiting
from aggregator_service.settings.wiring import SiteWiring, WiringSettings

START_S = 1_798_761_600  # 1 January 2027
MONTH = Month(name="2027-01", from_s=START_S, to_s=START_S + 31 * 86_400)
DEAR_THEN_CHEAP = [0.5] * 4 + [0.1] * 4
NO_FUSES = SiteWiring(CircuitTree(), {})


def charge(number, drawn_wh, arrival=0, departure=8, modes_w=(2000, 4000), **more):
    """`drawn_wh` has the energy of each quarter from the arrival on."""
    lines = [Line((START_S + 900 * n) * 1000, 0, wh) for n, wh in enumerate(drawn_wh, int(arrival)) if wh]
    return Charge(
        number=number,
        device=f"cp{number}",
        name="",
        request="r",
        tag="",
        asked_s=START_S + 900 * arrival,
        ended_s=START_S + 900 * departure,
        delivered_wh=round(sum(drawn_wh)),
        modes_w=modes_w,
        lines=lines,
        **more,
    )


def journal(charges, prices=DEAR_THEN_CHEAP, cap_w=20_000, other_wh=None, first=0):
    devices_wh, quarters = defaultdict(float), []
    for line in (line for each in charges for line in each.lines):
        devices_wh[line.quarter_ms // 1000] += line.wh
    for n, price in enumerate(prices):
        from_s = START_S + 900 * (first + n)
        meter = {"meter": "other", "metered": 1, "meter_wh": other_wh[n]} if other_wh else {}
        listed = [] if price is None else [Price(from_s, price, 0.05)]
        quarters.append(Quarter(from_s, from_s + 900, listed, cap_w, devices_wh[from_s], **meter))
    return quarters


def saved(charges, quarters=None, month=MONTH, wiring=NO_FUSES):
    return saving(month, charges, quarters or journal(charges), wiring, ZoneInfo("UTC"))


def waiting(number=1, **more):
    """A car that waits an hour for the cheap price, and then takes 4 kWh."""
    return charge(number, [0] * 4 + [1000] * 4, **more)


def test_waiting_for_a_cheap_hour_saves_the_difference_and_waiting_for_a_dear_one_loses_it():
    cars = [waiting()]
    assert (saved(cars).energy_cost, saved(cars).demand_charge) == (pytest.approx(1.6), None)
    assert saved(cars, journal(cars, DEAR_THEN_CHEAP[::-1])).energy_cost == pytest.approx(-1.6)


def test_the_cap_other_load_and_fuses_hold_under_equal_share_too():
    cars, prices = [charge(n, [0] * 8 + [500] * 8, departure=16) for n in (1, 2)], [0.5] * 4 + [0.1] * 12
    one_phase = dict.fromkeys(("cp1", "cp2"), WiringSettings(phases=(1,), amps_per_kw=4))
    fused = SiteWiring(CircuitTree([Circuit("main", 16)]), one_phase)
    assert saved(cars, journal(cars, prices)).energy_cost == pytest.approx(3.2)
    assert saved(cars, journal(cars, prices, 4000)).energy_cost == pytest.approx(1.6)
    assert saved(cars, journal(cars, prices, 8000, [1000] * 16)).energy_cost == pytest.approx(1.6)
    assert saved(cars, journal(cars, prices), wiring=fused).energy_cost == pytest.approx(1.6)


def test_cars_that_arrive_late_in_a_quarter_have_the_cap_only_for_the_rest_of_it():
    cars = [charge(n, [250, 500, 500, 500, 500], arrival=3.5) for n in (1, 2)]
    assert saved(cars, journal(cars, cap_w=4000)).energy_cost == 0


def test_the_sun_is_counted_once():
    """4 kW of surplus for two hours covers two cars in turn, but only half of both at once."""
    cars = [charge(1, [1000] * 4), waiting(2)]
    assert saved(cars, journal(cars, [0.3] * 8, other_wh=[-1000] * 8)).energy_cost == pytest.approx(4 * (0.3 - 0.05))


def test_a_car_that_is_still_plugged_in_keeps_its_share_of_the_sun_and_the_cap():
    ended, still_there = waiting(), charge(2, [1000] * 4)
    sunny = journal([ended, still_there], [0.3] * 8, other_wh=[-1000] * 8)
    assert saved([ended], sunny).energy_cost == pytest.approx(1)
    assert saved([ended], journal([ended, still_there], cap_w=4000)).energy_cost == 0


def test_a_lower_peak_saves_demand_charge_unless_a_higher_one_was_set_before_the_journal():
    cars, month = [charge(1, [1000] * 4), waiting(2)], replace(MONTH, demand_charge_per_kw=10, peak_w=4000)
    found = saved(cars, journal(cars, [None] * 8), month)
    assert (found.energy_cost, found.demand_charge, found.equal_share_peak_w) == (None, 40, 8000)
    assert saved(cars, month=replace(month, peak_w=7000)).demand_charge == 10
    assert saved(cars, month=replace(month, least_peak_kw=9)).demand_charge == 0


def test_a_charge_from_the_month_before_is_priced_whole_but_sets_no_peak_there():
    cars = [charge(n, [0] * 4 + [500] * 8, arrival=-4) for n in (1, 2)]
    month = replace(MONTH, demand_charge_per_kw=10, peak_w=4000)
    found = saved(cars, journal(cars, [0.5] * 4 + [0.1] * 8, first=-4), month)
    assert (found.energy_cost, found.equal_share_peak_w) == (pytest.approx(3.2), 0)


def test_energy_that_equal_share_would_not_deliver_is_no_saving_and_no_loss():
    cars = [charge(1, [1000] * 4, departure=4), waiting(2)]
    found = saved(cars, journal(cars, [0.3] * 8, cap_w=4000))
    assert (found.energy_cost, found.short_wh, found.energy_wh) == (0, 2000, 8000)


@pytest.mark.parametrize("gap", ["absent", "down", "unpriced", "silent meter"])
def test_no_energy_moves_into_a_gap_in_the_journal(gap):
    quarters = journal([waiting()])
    changes = {"down": {"cap_w": None}, "unpriced": {"prices": []}, "silent meter": {"meter": "all"}}
    quarters[:2] = [replace(quarter, **changes[gap]) for quarter in quarters[:2] if gap != "absent"]
    assert saved([waiting()], quarters).energy_cost == pytest.approx(0.8)


def test_charges_that_the_journal_does_not_describe_are_left_out():
    unknown = [replace(waiting(2), lines=[]), waiting(3, is_incomplete=True), waiting(4, modes_w=())]
    found = saved([waiting(), waiting(5), waiting(6), *unknown])
    assert (found.charges, found.energy_cost, saved(unknown)) == (3, pytest.approx(4.8), None)


def test_there_is_no_figure_while_most_of_the_energy_is_in_cars_that_are_still_plugged_in():
    cars = [waiting(number) for number in range(4)]
    assert (saved(cars[:1], journal(cars)), saved(cars[:2], journal(cars)).charges) == (None, 2)


@pytest.mark.parametrize(
    "car",
    [
        charge(1, [500] * 8, top_mode_w=4000, top_draw_w=2000),
        charge(1, [950] * 8, top_mode_w=4000, top_draw_w=3800),
        charge(1, [1000, 1000, 800, 600, 400, 200, 100], top_mode_w=4000, top_draw_w=4000),
        charge(1, [500, 1000, 1000, 1000, 1000], arrival=1.5),
    ],
    ids=["slower than its charger", "a little under its limit", "tapering", "arriving within a quarter"],
)
def test_a_car_that_was_never_held_back_saves_nothing(car):
    assert saved([car]).energy_cost == pytest.approx(0, abs=0.001)


def test_the_saving_is_the_same_in_a_faster_run():
    def faster(date_s):
        return START_S + (date_s - START_S) / 60

    car = waiting()
    quarters = [replace(q, from_s=faster(q.from_s), to_s=faster(q.to_s)) for q in journal([car])]
    lines = [Line(round(faster(line.quarter_ms / 1000) * 1000), 0, line.wh) for line in car.lines]
    assert saved([replace(car, ended_s=faster(car.ended_s), lines=lines)], quarters).energy_cost == pytest.approx(1.6)


@pytest.mark.parametrize("seed", range(10))
def test_a_crowded_site_under_equal_share_saves_about_nothing(seed):
    rng, modes_w = random.Random(seed), tuple(range(1380, 7400, 230))
    prices, other_wh = [rng.uniform(0.05, 0.5) for _ in range(96)], [rng.uniform(-3000, 2000) for _ in range(96)]
    stays = [(a := rng.randrange(60), a + rng.randrange(8, 36), rng.uniform(3, 30)) for _ in range(20)]
    drawn_wh, modes_kw = [[] for _ in stays], tuple(w / 1000 for w in modes_w)
    for slot in range(96):
        there = [(n, kwh - sum(drawn_wh[n]) / 1000, kwh) for n, (a, d, kwh) in enumerate(stays) if a <= slot < d]
        requests = [Waiting(str(n), left, kwh, 1, modes_kw) for n, left, kwh in there if left > 1e-6]
        plan = equal_share.plan(Snapshot(25 - max(0, other_wh[slot]) / 250, 0.25, requests))
        for request in requests:
            drawn_wh[int(request.id)].append(1000 * min(request.remaining_kwh, plan.get(request.id, 0) / 4))
    cars = [charge(n, drawn_wh[n], a, d, modes_w) for n, (a, d, _) in enumerate(stays)]
    found = saved(cars, journal(cars, prices, 25_000, other_wh), replace(MONTH, demand_charge_per_kw=1))
    assert abs(found.energy_cost) < 0.01 * 0.25 * found.energy_wh / 1000
    assert abs(found.demand_charge) < 0.5
