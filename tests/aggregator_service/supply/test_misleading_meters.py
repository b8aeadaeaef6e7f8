"""Meters that mislead, in a closed loop, judged by the true current and by calm. Numbered cases are from the field."""

import json

import pytest

from aggregator_service.circuits.tree import Circuit
from aggregator_service.settings.documents import to_record
from aggregator_service.settings.meters import MeterSettings
from aggregator_service.settings.wiring import WiringSettings
from aggregator_service.supply.device_draw import Draw, Extremes
from aggregator_service.supply.direction import DirectionWatch
from tests.support.depot import Depot, charger
from tests.support.yard import Yard, runs

VOLTS = 230


class Building:
    """Other load on three phases, and a meter over it and the cars, whose messages `says` makes from the true watts."""

    def __init__(self, says, other_w, fuse_a=None, cap_w=100_000, period_s=1, **meter):
        self.says, self.other_w, self.period_s, self.true_w, self.readings = says, other_w, period_s, [], []
        settings = to_record({"topic": "m", "includes_devices": True} | meter, MeterSettings, "meter")
        wiring = {name: WiringSettings("main", (1, 2, 3)) for name in "ab"} if fuse_a else {}
        circuits = (Circuit("main", fuse_a),) if fuse_a else ()
        self.yard = Yard(policy="lookahead", cap_w=cap_w, meters=(settings,), circuits=circuits, wiring=wiring)

    def car(self, name="a", modes_w=tuple(3 * VOLTS * amps for amps in range(6, 33)), **traits):
        return self.yard.add(name, **{"takes": lambda w: w} | traits).ask(60, 30, list(modes_w))

    def run(self, seconds):
        self.yard.run(seconds, each=self._read)

    @property
    def peak_a(self):
        return max(map(max, self.true_w)) / VOLTS

    @property
    def surplus_w(self):
        return max(0, -self.yard.site.supply.net_other_w(self.yard.now_ms))

    @property
    def fault(self):
        return self.yard.supply["meters"][0]["fault"]

    def _read(self):
        site, now_ms = self.yard.site, self.yard.now_ms
        cars_w = sum(load.draws[-1] for load in self.yard.loads.values() if load.draws)
        self.true_w.append([power_w + cars_w / 3 for power_w in self.other_w])
        if now_ms // 1000 % self.period_s == 0:
            for topic, payload in self.says(self.true_w[-1]).items():
                site.receive(topic, json.dumps(payload).encode(), now_ms)
                site.supply.update(site.in_lease.least_draw.tallies, now_ms)
                self.readings += site.supply.metering.meters[0].readings


def total(phases_w):
    return {"m": sum(phases_w)}


def ams(phases_w, **more):
    currents = {f"I{n}": abs(power_w) / VOLTS for n, power_w in enumerate(phases_w, 1)}
    return {"m": {"P": max(0, sum(phases_w)), "PO": max(0, -sum(phases_w))} | currents | more}


def modes(car):
    return [mode_w for mode_w, _ in runs(car.modes)]


@pytest.mark.parametrize("changes_only", [False, True])
def test_case_41_a_frozen_meter_is_distrusted_until_it_moves_even_across_a_restart(changes_only):
    home = Building(total, [5000 / 3] * 3, cap_w=11_000, worst_case_kw=6.5, changes_only=changes_only)
    home.run(5)
    home.says = lambda _: {} if changes_only else {"m": 5000}
    car, home.readings = home.car(), []
    home.run(70)
    assert home.yard.status["alarms"] == ["meter_silent"]
    assert "does not change when the site's own devices do" in home.fault
    assert len(home.readings) <= 2
    home.yard.restart()
    home.run(60)
    assert (modes(car), home.yard.status["alarms"]) == ([5520, 4140], ["meter_silent"])
    home.says = total
    home.run(40)
    assert (modes(car), home.yard.status["alarms"], home.fault) == ([5520, 4140, 5520], [], "")
    assert max(map(sum, home.true_w)) <= 11_000


def test_case_41_a_meter_that_freezes_between_a_grant_and_the_cars_start_is_found():
    home = Building(lambda w: {"m": sum(w) - len(home.true_w) % 7}, [5000 / 3] * 3, cap_w=11_000, worst_case_kw=6.5)
    home.run(5)
    car = home.car(up_s=20)
    home.run(10)
    home.says = lambda _: {"m": 5000}
    home.run(60)
    assert (modes(car), home.yard.status["alarms"]) == ([5520, 4140], ["meter_silent"])
    assert max(map(sum, home.true_w)) <= 11_000


def test_case_41_a_meter_that_freezes_during_a_charge_is_found_when_the_car_leaves():
    home = Building(total, [1000] * 3, cap_w=11_000, worst_case_kw=6)
    home.car()
    home.run(30)
    last = total(home.true_w[-1])
    home.says = lambda _: last
    home.run(80)
    del home.yard.loads["a"]
    home.run(70)
    assert (home.yard.status["alarms"], home.yard.status["base_w"]) == (["meter_silent"], 6000)


@pytest.mark.parametrize("other_w", [0, 1400])
def test_an_empty_building_and_a_meter_of_whole_kilowatts_are_trusted(other_w):
    home = Building(lambda w: {"m": round(sum(w), -3)}, [other_w / 3] * 3, cap_w=11_000, worst_case_kw=9)
    home.run(80)
    small = home.car("b", modes_w=[400])
    home.run(80)
    car = home.car(modes_w=[4140], up_s=20)
    home.run(80)
    assert (modes(small), modes(car), home.yard.status["alarms"], home.fault) == ([400], [4140], [], "")


@pytest.mark.parametrize(
    "other_a", [(14, 24, 14), (12, 12, 0), (2, 20, 2)], ids=["two loads", "one load", "with a neutral"]
)
def test_case_42_a_phase_that_reads_0_is_bounded_by_the_others(other_a):
    other_w = [VOLTS * amps for amps in other_a]
    home = Building(lambda w: ams(w, I2=0), other_w, fuse_a=32, kind="amsreader", worst_case_a=25)
    home.run(2)
    car = home.car()
    home.run(120)
    assert 31 <= home.peak_a <= 32
    assert len(modes(car)) == 1
    assert "L2: only 0 A has been read" in home.fault


def test_case_42_a_phase_that_was_only_idle_is_believed_once_it_has_carried_current():
    home = Building(ams, [2300, 0, 2300], fuse_a=32, kind="amsreader", worst_case_a=25)
    home.run(2)
    car = home.car()
    home.run(60)
    assert (modes(car), home.peak_a, home.fault) == ([12 * 690, 22 * 690], 32, "")


def test_case_43_a_step_of_a_car_shows_a_reversed_clamp_and_the_advice_mends_it():
    def solaredge_with_l2_reversed(phases_w):
        return {"m": [-phases_w[0], phases_w[1], -phases_w[2]]}

    keys = {"fuse_a": 25, "power": "{0,1,2}", "worst_case_a": 18}
    home = Building(solaredge_with_l2_reversed, [460, 2530, 460], invert=True, **keys)
    home.run(30)
    home.car()
    home.run(40)
    assert home.fault.endswith("a clamp seems to be reversed: turn it, or set invert = [1, 3]")
    mended = Building(solaredge_with_l2_reversed, [460, 2530, 460], invert=[1, 3], **keys)
    mended.run(30)
    car = mended.car()
    mended.run(60)
    assert (mended.peak_a, len(modes(car)), mended.fault) == (25, 1, "")


def test_a_meter_that_mirrors_two_steps_is_distrusted_though_the_sun_hides_its_sign():
    home = Building(lambda w: {"m": -sum(w)}, [-500] * 3, cap_w=20_000, worst_case_kw=6)
    for name in "ab":
        home.run(40)
        home.car(name, modes_w=[4140])
    home.run(40)
    assert home.yard.status["alarms"] == ["meter_silent"]
    assert home.fault.endswith("if all clamps are reversed, set invert = true")


def test_cars_that_follow_the_sun_are_no_sign_of_a_reversed_clamp():
    watch, reading_w, drawn_w = DirectionWatch(None, is_sum=False), 0, 10_000
    for at_ms in range(0, 3_600_000, 900_000):
        watch.read(reading_w, Extremes.of(Draw(drawn_w, held_w=drawn_w)), at_ms)
        # The sun rises by 8 kW while the cars' draw is uncertain, and they then take half of it.
        watch.read(reading_w - 8000, Extremes.of(Draw(drawn_w - 2000, held_w=drawn_w)), at_ms + 30_000)
        reading_w, drawn_w = reading_w - 4000, drawn_w + 4000
        watch.read(reading_w, Extremes.of(Draw(drawn_w, held_w=drawn_w)), at_ms + 60_000)
    assert watch.reversed_steps == 0


def test_one_reversed_clamp_in_a_sum_shows_as_a_third_of_a_step():
    home = Building(lambda w: {"m": w[0] - w[1] + w[2]}, [700] * 3, cap_w=11_000, worst_case_kw=6)
    home.run(30)
    home.car(modes_w=[6900])
    home.run(40)
    assert "only a third of what the site's own devices draw" in home.fault


def test_case_44_an_export_stands_through_short_frames_until_there_is_import():
    def frames(phases_w):
        return ams(phases_w) if len(home.true_w) % 10 == 1 else {"m": {"P": max(0, sum(phases_w))}}

    home = Building(frames, [-5000 / 3] * 3, fuse_a=25, period_s=2, kind="amsreader", worst_case_a=20)
    home.run(40)
    assert {round(reading.power_w) for reading in home.readings} == {-5000}
    car = home.car()
    home.run(63)
    assert (home.surplus_w, modes(car)) == (pytest.approx(5000), [25 * 690])
    assert home.peak_a <= 25


def ams_raw(phases_w):
    """In the firmware's order: the currents, the export, and last the import."""
    frame = ams(phases_w)["m"]
    currents = {f"m/meter/l{n}/current": frame[f"I{n}"] for n in (1, 2, 3)}
    return currents | {"m/meter/export/active": frame["PO"], "m/meter/import/active": frame["P"]}


@pytest.mark.parametrize(("kind", "says"), [("amsreader", ams), ("amsreader-raw", ams_raw)])
def test_case_45_the_total_proves_that_unsigned_currents_are_export(kind, says):
    home = Building(says, [-4600] * 3, fuse_a=25, period_s=10, kind=kind, worst_case_a=22)
    home.run(35)
    car = home.car(modes_w=[11_040])
    home.run(60)
    home.other_w = [-8000] * 3
    home.run(40)
    assert (modes(car), home.yard.supply["circuits"][0]["other_ma"]) == ([11_040], [0, 0, 0])


def test_case_45_a_phase_that_may_import_beside_two_that_export_counts_as_load():
    home = Building(ams, [-4600, -4600, 3450], fuse_a=25, kind="amsreader", worst_case_a=22)
    home.run(5)
    home.car()
    home.run(90)
    assert home.peak_a <= 25


@pytest.mark.parametrize(
    ("battery", "says"),
    [
        ({"topic": "battery/power"}, lambda grid_w, w: {"battery/power": w, "m": {"grid": grid_w}}),
        ({"field": "b", "unit": "kW", "invert": True}, lambda grid_w, w: {"m": {"grid": grid_w, "b": -w / 1000}}),
    ],
)
def test_case_46_a_battery_that_holds_the_meter_at_0_is_no_surplus_and_no_fault(battery, says):
    def held_at_0(phases_w):
        return says(min(0, sum(phases_w)), max(0, sum(phases_w)))

    home = Building(held_at_0, [200] * 3, cap_w=11_000, field="grid", worst_case_kw=6, battery=battery)
    home.run(20)
    car = home.car(modes_w=[4140])
    for _ in range(45):
        home.run(2)
        assert home.surplus_w == 0
    assert (home.readings[-1][1:], home.yard.status["alarms"]) == ((0, pytest.approx(4740)), [])
    home.other_w = [-2000] * 3
    home.run(5)
    assert (home.surplus_w, modes(car)) == (6000, [4140])


def test_a_battery_that_moves_does_not_excuse_a_meter_frozen_away_from_0():
    def says(_):
        return {"m": 5000, "b": 300 * (len(home.true_w) % 5)}

    home = Building(says, [5000 / 3] * 3, cap_w=11_000, worst_case_kw=6.5, battery={"topic": "b"})
    home.run(5)
    home.car()
    home.run(60)
    assert (home.yard.status["alarms"], max(map(sum, home.true_w)) <= 11_000) == (["meter_silent"], True)


def test_case_46_while_the_battery_is_unheard_only_export_is_surplus():
    home = Building(lambda _: {"m": len(home.true_w) % 7}, [0] * 3, worst_case_kw=6, battery={"topic": "b"})
    home.car(modes_w=[4140])
    home.run(75)
    assert home.surplus_w == 0
    assert "the battery's power is unknown" in home.fault


def test_case_47_room_is_left_for_a_thermostat_and_given_back_when_it_stops():
    meter = {"topic": "m", "power": "{0,1,2}", "includes_devices": True, "worst_case_a": 20, "lag_seconds": 2}
    depot, limits_a, over_s = Depot(charger(), site={"meter": meter | {"period_seconds": 2}}), [], []
    writes = []
    depot.plug_in()
    for second in range(0, 600, 2):
        heater_w = 2000 * (60 <= second < 420 and second % 60 < 20)
        true_w = [VOLTS * depot.currents_a()["main", p] + 920 + heater_w * (p == 1) for p in (1, 2, 3)]
        depot.site.receive("m", json.dumps(true_w).encode(), False)
        over_s += [second] * (max(true_w) > 25 * VOLTS + 1)
        limits_a.append(depot.amps())
        writes.append(depot.chargers["cp1"].profiles.writes)
        depot.run(2)
    assert set(limits_a[70:210]) == {12}
    assert over_s and max(over_s) < 130
    assert limits_a[-1] == 21
    assert (writes[210] - writes[70]) * 86_400 / 280 <= 900


@pytest.mark.parametrize(("apart_s", "modes_w"), [(5, [2300]), (20, range(1380, 3700, 230))])
def test_case_48_the_device_whose_start_came_with_the_excess_is_suspected_first(apart_s, modes_w):
    home = Building(total, [300] * 3, cap_w=8000, worst_case_kw=6)
    home.run(5)
    obedient = home.car("a", modes_w, sensor=False)
    home.run(apart_s)
    greedy = home.car("b", modes_w, sensor=False, takes=lambda w: w and 7400)
    home.run(150)
    assert [id for id, device in home.yard.site.in_lease.devices.items() if device.is_overdrawing] == ["b"]
    assert obedient.modes.count(0) < 60
    assert (obedient.modes[-1], greedy.modes[-1]) == (max(modes_w), 0)
    assert sum(sum(true_w) > 8000 for true_w in home.true_w) < 30


@pytest.mark.parametrize("glitch_w", [655_350, -655_350])
def test_one_absurd_reading_changes_nothing_but_a_lasting_one_stops_the_cars(glitch_w):
    home = Building(total, [1000] * 3, cap_w=11_000, worst_case_kw=6)
    home.run(5)
    car = home.car()
    home.run(30)
    for says, seconds in ((lambda _: {"m": glitch_w}, 1), (total, 20)):
        home.says = says
        home.run(seconds)
        assert home.yard.site.supply.net_other_w(home.yard.now_ms) == pytest.approx(3000)
    assert modes(car) == [7590]
    home.says = lambda _: {"m": 655_350}
    home.run(15)
    assert car.modes[-1] == 0
    assert max(abs(reading.power_w) for reading in home.readings) <= 11_000
