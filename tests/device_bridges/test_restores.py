"""Bills stay right through restarts, top-ups and stores that go back in time."""

import random
from contextlib import closing

import pytest

from tests.support.depot import VERSIONS, Depot, charger
from tests.support.restoring import RestorableDepot

CHEAP, DEAR = 0.1, 0.5
READING_WH = 62  # the most between two readings
TARIFF = {
    "price_per_kwh": CHEAP,
    "periods": [{"from": f"08:{m:02}", "to": f"08:{m + 2:02}", "price_per_kwh": DEAR} for m in range(2, 56, 4)],
}
QUIRKS = ("no_zone", "reading_after_stop", "triggered_readings", "connector_zero")


def price_at(date_s):
    return DEAR if date_s // 120 % 2 else CHEAP


@pytest.fixture
def depot_of(tmp_path, stack):
    def make(*chargers, **settings):
        site, ocpp = {"policy": "equal-share", "tariff": TARIFF}, {"lease_seconds": 60}
        depot = RestorableDepot(tmp_path, *chargers, price_at=price_at, site=site, ocpp=ocpp, **settings)
        return stack.enter_context(closing(depot))

    return make


@pytest.mark.parametrize(
    ("version", "quirks", "by_hand"),
    [
        *((version, (), by_hand) for version in VERSIONS for by_hand in (True, False)),
        ("1.6", ("unknown_transaction",), True),
    ],
)
def test_a_restored_charge_does_not_get_the_next_cars_energy(depot_of, version, quirks, by_hand):
    depot = depot_of(charger(*quirks, version=version))
    depot.arrive("cp1", "A")
    depot.run(75)
    depot.back_up()
    depot.leave("cp1")
    depot.arrive("cp1", "B")
    depot.run(40)
    used = depot.report()
    depot.restore(by_hand=by_hand)
    depot.run(150)
    report = depot.report()
    assert (depot.amps(), round(depot.peak_a)) == (25, 25)
    assert report["seq"] > used["seq"] and report["measured"]["id"] > used["measured"]["id"]
    depot.leave("cp1")
    depot.run(15)
    (a, b), (first, second) = depot.visits, depot.charges()
    assert [(first.tag, first.is_incomplete), (second.tag, second.is_incomplete)] == [("A", True), ("", True)]
    assert 0 < first.delivered_wh <= a.wh and 0 < second.delivered_wh <= b.wh
    assert second.last_register_wh == int(b.last_wh)


@pytest.mark.parametrize("version", VERSIONS)
def test_an_old_bridge_store_doubles_no_charge_and_reuses_no_boot(depot_of, version):
    depot = depot_of(charger(version=version))
    depot.arrive("cp1", "A")
    depot.run(20)
    depot.back_up()
    depot.leave("cp1")
    depot.run(300)
    depot.arrive("cp1", "B")
    depot.run(30)
    boot = depot.report()["boot"]
    depot.restore("bridge", by_hand=True)
    depot.run(60)
    assert (depot.amps(), round(depot.peak_a)) == (25, 25) and depot.report()["boot"] != boot
    depot.leave("cp1")
    depot.run(600)
    (a, b), charges = depot.visits, depot.charges()
    assert [(charge.tag, charge.is_incomplete) for charge in charges] == [("A", False), ("B", True), ("", True)]
    assert charges[0].delivered_wh == a.wh
    assert b.wh - 3 * READING_WH < charges[1].delivered_wh + charges[2].delivered_wh <= b.wh


def test_a_restored_charge_whose_car_has_long_left_is_closed_as_incomplete(depot_of):
    depot = depot_of(charger())
    depot.arrive("cp1", "A")
    depot.run(20)
    depot.back_up()
    depot.leave("cp1")
    depot.run(15)
    depot.restore(by_hand=False)
    depot.run(200)
    assert [(charge.tag, charge.is_incomplete) for charge in depot.charges()] == [("A", True)]


def test_the_measured_energy_is_reported_after_a_request_is_cancelled_and_causes_no_report():
    depot = Depot(charger("triggered_readings"))
    depot.plug_in()
    depot.run(30)
    assert depot.command("cp1", do="cancel")["ok"]
    depot.run(20)
    before = depot.report()
    depot.run(30)
    after = depot.report()
    assert "request" not in after and after["seq"] - before["seq"] == 3
    assert after["measured"]["wh"] == pytest.approx(depot.chargers["cp1"].outlets[0].register_wh - 1e6, abs=READING_WH)
    assert (after["measured"]["age_ms"] - before["measured"]["age_ms"], after["measured"]["estimated"]) == (
        30_000,
        False,
    )


def live_through(depot, rng, events, *, restores):
    depot.back_up()
    for _ in range(events):
        id = rng.choice(list(depot.chargers))
        event = rng.choice(["car"] * 3 + ["top up", "crash", "crash", "cut"] + ["back up", "restore"] * restores)
        if event == "car" and id in depot.present:
            depot.leave(id)
        if id not in depot.present and rng.random() < 0.8:
            depot.arrive(id, f"CARD-{len(depot.visits)}")
        elif event == "top up" and id in depot.present:
            depot.command(id, do="change", energy_wh=depot.present[id].wh + rng.choice((50, 5000)))
        elif event in ("crash", "cut"):
            victim = id if event == "cut" else rng.choice(list(depot.machines))
            depot.set_fault(event, victim, active=True)
            depot.run(rng.choice((1, 20)))
            if id in depot.present and rng.random() < 0.3:
                depot.leave(id)
            depot.run(rng.choice((1, 20)))
            depot.set_fault(event, victim, active=False)
        elif event == "back up":
            depot.back_up()
        elif event == "restore":
            depot.restore(by_hand=rng.random() < 0.5)
        depot.run(rng.choice((20, 25, 45)))
    for id in list(depot.present):
        depot.leave(id)
    depot.run(200 if restores else 30)


@pytest.mark.parametrize("seed", range(6))
def test_each_card_pays_for_its_own_energy_once_after_any_restarts_top_ups_and_restores(depot_of, seed):
    rng, restores = random.Random(seed), seed % 3
    depot = depot_of(*(charger(*rng.sample(QUIRKS, 1), version=version) for version in VERSIONS), fuse_a=64)
    live_through(depot, rng, 14, restores=restores)
    charges = depot.charges()
    assert len({(charge.device, charge.request) for charge in charges}) == len(charges) > 0
    for visit in depot.visits:
        own = [charge for charge in charges if charge.tag == visit.card]
        assert len(own) == 1 or (visit.is_disturbed and not own)
        for charge in own:
            assert charge.delivered_wh <= visit.wh
            assert visit.is_disturbed or not charge.is_incomplete
            if not charge.is_incomplete:
                assert (charge.first_register_wh, charge.delivered_wh) == (int(visit.first_wh), visit.wh)
                unplaced_wh = READING_WH + visit.unseen_wh  # may have been drawn at either price
                assert charge.cost == pytest.approx(visit.cost, abs=unplaced_wh / 1000 * (DEAR - CHEAP))
    assert all(charge.is_incomplete for charge in charges if not charge.tag)
    for id in depot.chargers:
        spans = [(c.first_register_wh, c.last_register_wh) for c in charges if c.device == id and c.delivered_wh]
        registers = [register for span in spans for register in span]
        assert registers == sorted(registers)  # no Wh is billed twice
        billed_wh = sum(charge.delivered_wh for charge in charges if charge.device == id)
        assert billed_wh == sum(last - first for first, last in spans)
        assert restores or billed_wh == int(depot.chargers[id].outlets[0].register_wh - 1e6)
