"""The recorded car park under today's broker, site, bridge and portal, seen by its chargers, drivers and operator."""

import json
import shutil
from contextlib import ExitStack

import aiohttp
import pytest

from tests.release.car_park import FRIDAY_S, HOUR_S, RESUMED_S, CarPark, page_of
from tests.release.releases import SECOND, Export
from tests.support.tools import keep_trying, wait_for

PRINTED = json.loads((SECOND / "car-park" / "printed.json").read_text())
PAGES = {device: page_of(url) for device, url in PRINTED["links"].items()}
CHARGE = PRINTED["open_charge"]
UNREAD_WH = 400  # the most that the bridge may add between two readings, in two minutes at 16 A
PRICE_PER_KWH = 1.25 * (1.06 + 0.4)  # on Friday from 08:00 to 09:00


@pytest.fixture(scope="module")
def park(tmp_path_factory):
    """Shared by the tests, in any order. So each test changes only a connector, a relay or a card of its own."""
    folder = shutil.copytree(SECOND / "car-park", tmp_path_factory.mktemp("running") / "car-park")
    with ExitStack() as stack:
        yield CarPark(folder, stack, RESUMED_S).start("broker", "serve", "bridge", "dashboard")


@pytest.fixture(scope="module")
def left(park):
    return park.charger("ACE0123.B")


@pytest.fixture(scope="module")
def right(park):
    return park.charger("right")


def due_hour(park, due_ms):
    """As an hour of Friday, to the nearest quarter."""
    return round(4 * (park.date_s() + due_ms / 1000 - FRIDAY_S) / HOUR_S) / 4


def finished(park, tag):
    def rows():
        return [row for row in park.rows("/api/finished.csv?site=x") if row["tag"] == tag]

    park.wait_get("/api/sites/x/month")
    return wait_for(rows, what=lambda: f"a closed charge of {tag}")


def assert_the_open_charge_goes_on(park, charger):
    """3 of 30 kWh were delivered, and billed, under the release."""
    probe = park.probe("operator", "sites/x/report/left")
    charger.status("Charging")
    page = park.wait_get(f"{PAGES['left']}/state", lambda page: page["cost_so_far"])
    assert (page["request"], page["energy_wh"]) == (CHARGE["request"], 30_000)
    assert 3000 <= page["delivered_wh"] <= 3000 + UNREAD_WH
    assert (due_hour(park, page["due_ms"]), page["currency"]) == (11, "NOK")
    assert page["cost_so_far"] == pytest.approx(3 * PRICE_PER_KWH, abs=UNREAD_WH / 1000 * PRICE_PER_KWH)

    profile = charger.wait_profile("TxProfile", lambda profile: profile.get("transactionId") == CHARGE["transaction"])
    assert profile["stackLevel"] == 2  # by the quirk for its model, which the bridge knows only from its store
    assert 8 <= profile["chargingSchedule"]["chargingSchedulePeriod"][0]["limit"] <= 16

    charger.read(CHARGE["transaction"], 104_000)
    said = probe.wait("sites/x/report/left", lambda said: 0 <= 26_000 - said["request"]["remaining_wh"] <= UNREAD_WH)
    assert (said["boot"], said["request"]["tag"]) == (CHARGE["boot"], "DAG")
    assert said["seq"] > CHARGE["seq"]


def test_a_charger_connects_as_it_was_set_up_and_its_open_charge_is_billed_whole(park, left):
    assert_the_open_charge_goes_on(park, left)
    left.stop(CHARGE["transaction"], 105_000)
    (row,) = finished(park, "DAG")
    assert (row["request"], row["energy_wh"], row["delivered_wh"]) == (CHARGE["request"], "30000", "5000")
    assert float(row["cost"]) == pytest.approx(5 * PRICE_PER_KWH, abs=0.01)
    assert row["asked"].startswith("2027-01-15T07:00")


def test_a_charger_with_another_password_is_refused(park):
    with pytest.raises(aiohttp.WSServerHandshakeError) as refusal:
        park.charger("right", password="0" * 20)
    assert refusal.value.status == 401


def test_a_card_that_is_not_listed_is_refused(right):
    verdicts = [right.call("Authorize", idTag=tag)["idTagInfo"]["status"] for tag in ("ANNA", "ZOE")]
    assert verdicts == ["Accepted", "Invalid"]


def test_a_charge_that_ended_while_the_site_was_down_reaches_the_bill_once(park):
    rows = finished(park, "CLEO")
    assert [(row["device"], row["energy_wh"], row["delivered_wh"]) for row in rows] == [("right", "9000", "2000")]


def test_the_bills_by_card_and_the_months_demand_charge_are_as_they_were(park):
    month = park.wait_get("/api/sites/x/month", lambda month: month["peak_w"])
    assert (month["month"], month["peak_w"], month["demand_charge"]) == ("2027-01", 18_000, 450)
    columns = ("month", "tag", "charges", "energy_kwh", "cost", "cost_at_once", "unpriced_kwh")
    rows = [[row[key] for key in columns] for row in park.rows("/api/tags.csv?site=x") if row["tag"] in ("ANNA", "BO")]
    assert [(*row[:2], *(float(cell) if cell else None for cell in row[2:])) for row in rows] == [
        ("2026-12", "BO", 1, 5, None, None, 5),
        ("2027-01", "ANNA", 4, 47, 75.85, 71.15, 0),
        ("2027-01", "BO", 1, 4, 6.7, 7.5, 0),
    ]


@pytest.mark.parametrize(
    ("device", "name"), [("left", "Venstre plass"), ("right", "Høyre plass"), ("boiler", "Bereder")]
)
def test_a_printed_link_opens_the_page_of_its_own_device(park, device, name):
    status, page = park.call("GET", PAGES[device], token=False)
    assert (status, page.lower().startswith("<!doctype html")) == (200, True)
    park.wait_get(f"{PAGES[device]}/state", lambda page: page["site"] == "x")
    assert json.loads(park.call("GET", f"{PAGES[device]}/state", token=False)[1])["name"] == name
    assert park.get(f"/api/links?device={device}")["links"][0]["url"] == PRINTED["links"][device]


def test_a_revoked_link_stays_void(park):
    assert park.call("GET", f"{page_of(PRINTED['revoked_link'])}/state", token=False)[0] == 404


def test_a_remembered_choice_follows_its_card_and_the_charger_is_limited_in_the_unit_that_it_named(park, right):
    transaction = right.start("CLEO", 2500)
    assert transaction > CHARGE["transaction"]
    page = park.wait_get(f"{PAGES['right']}/state", lambda page: page["energy_wh"])
    assert (page["energy_wh"], due_hour(park, page["due_ms"])) == (9000, 15.5)
    assert page["remembered"] == {"energy_wh": 9000, "by": "15:30", "zone": "Europe/Oslo"}
    schedule = right.wait_profile("TxProfile")["chargingSchedule"]
    assert (schedule["chargingRateUnit"], "duration" in schedule) == ("W", True)
    assert 1200 <= schedule["chargingSchedulePeriod"][0]["limit"] <= 4000


def test_a_move_that_was_under_way_follows_its_card_to_the_second_connector(park, left):
    park.wait_get("/api/devices?q=left-c2", lambda page: page["total"])  # which the bridge knows only from its store
    left.start("EVA", 0, connector=2)
    page = park.wait_get("/api/devices?q=left-c2", lambda page: page["devices"][0]["energy_wh"])
    assert (page["devices"][0]["energy_wh"], due_hour(park, page["devices"][0]["due_ms"])) == (7500, 13)


def test_a_relay_keeps_its_request_and_home_assistants_controls_change_it(park):
    def boiler(condition=lambda _boiler: True):
        page = park.wait_get("/api/devices?q=boiler", lambda page: page["total"] and condition(page["devices"][0]))
        return page["devices"][0]

    assert (boiler()["energy_wh"], due_hour(park, boiler()["due_ms"])) == (5000, 14)
    home = park.probe("home-assistant", "home-assistant/#")
    home.wait("home-assistant/device/boiler", lambda state: state.get("wanted_kwh") == 5)
    wait_for(lambda: ("gridhop/v1/home-assistant/availability", b"online") in list(home.messages))
    for key, text in (("wanted_kwh", "6.5"), ("ready_by", "16:45"), ("now", "ON")):
        home.send(f"home-assistant/set/boiler/{key}", text)
    wanted = {"wanted_kwh": 6.5, "ready_by": "16:45", "now": "ON"}
    home.wait("home-assistant/device/boiler", lambda state: state.items() >= wanted.items())


def test_relays_and_meters_log_in_and_use_their_topics(park):
    boiler, pump, meters = park.probe("boiler"), park.probe("pump"), park.probe("meters")
    boiler.subscribe(["shelly-boiler/#"])
    pump.subscribe(["cmnd/plug-pump/#"])
    operator = park.probe("operator", "sites/x/supply")
    keep_trying(
        lambda: meters.client.publish("garage/meter", '{"first": {"kw": 0.48}, "second": {"kw": -0.48}}'),
        lambda: [supply for supply in operator.seen("sites/x/supply") if supply["meters"][1]["power_w"] == 960],
    )
    topic, payload = wait_for(lambda: boiler.messages)[0]
    assert (topic, json.loads(payload)["params"]["id"]) == ("shelly-boiler/rpc", 1)  # channel 2
    assert wait_for(lambda: pump.messages)[0][0].startswith("cmnd/plug-pump/")


@pytest.mark.slow
@pytest.mark.parametrize("released", ["serve", "bridge", "dashboard"])
def test_the_open_charge_goes_on_while_one_process_is_still_the_releases(released, car_park, stack, tmp_path):
    (tmp_path / "release").mkdir()
    park = CarPark(car_park, stack, RESUMED_S).start("broker", *{"serve", "bridge", "dashboard"} - {released})
    park.start(released, release=Export(SECOND.name, tmp_path / "release"))
    assert_the_open_charge_goes_on(park, park.charger("ACE0123.B"))
