"""The driver's page: from a printed QR code to a changed plan on a simulated charger, and a move to another site."""

import csv
import json
import re
from datetime import datetime

import pytest
from playwright.sync_api import expect

from site_portal.drivers.wishes import Wish
from tests.support.tools import PATIENCE_S, wait_for
from tests.support.two_car_parks import MARKUP, hour_from_now
from tests.support.web import assert_fit_for_all, scan

expect.set_options(timeout=PATIENCE_S * 1000)
PHONE, DESKTOP = {"width": 360, "height": 740}, {"width": 1280, "height": 800}
both_sizes = pytest.mark.parametrize(
    "size", [PHONE, pytest.param(DESKTOP, marks=pytest.mark.slow)], ids=["phone", "desktop"]
)


def open_by_qr_code(parks, page, id):
    page.goto(f"{parks.url}/sheet?site=depot#token={parks.token}")
    expect(page.locator(".label h2")).to_have_text(["cp1", MARKUP])
    assert_fit_for_all(page)
    url = scan(page, page.locator(f".label[data-id={id}] svg"))
    page.evaluate("sessionStorage.clear()")
    page.goto(url)


def choose(page, kwh, by):
    page.get_by_text("Another amount or time").click()
    page.get_by_label("Energy in kWh").fill(str(kwh))
    page.get_by_label("Ready by").fill(by)
    page.get_by_text("Apply").click()


@both_sizes
@pytest.mark.slow
def test_a_driver_scans_chooses_and_sees_the_plan_change(parks, page, size):
    page.set_viewport_size(size)
    open_by_qr_code(parks.start(), page, "cp2")
    status = page.locator("#status")
    expect(status).to_contain_text("Plug in your car")
    parks.plug_in("cp2", "=anna")
    expect(status).to_contain_text("Charging at 11 kW")
    page.get_by_role("button", name="20 kWh").click()
    page.get_by_role("button", name=re.compile("^in 2 h")).click()
    wait_for(
        lambda: (parks.device("cp2")["energy_wh"], round((parks.device("cp2")["due_ms"] or 0) / 6e5)) == (20_000, 12)
    )
    expect(page.locator("#cost")).to_have_text("€8.00")
    page.get_by_label("Remember").check()
    choose(page, 40, hour_from_now(10))
    expect(page.locator("#plan li")).to_have_count(2)  # some now, in case the car leaves early; the rest when cheap
    expect(page.locator("#cost")).to_have_text(re.compile(r"€[45]\.\d\d"))
    assert_fit_for_all(page)
    page.get_by_role("button", name="Charge now").click()
    expect(page.locator("#plan li")).to_have_count(1)
    expect(page.locator("#cost")).to_have_text(re.compile(r"€1[34]\.\d\d"))
    wait_for(lambda: parks.amps("cp2") == 16)  # up from the lowest current, which a waiting car gets as it arrives
    assert (page.locator("h1").inner_text(), page.locator("img").count()) == (MARKUP, 1)
    assert "anna" not in json.dumps(parks.get(parks.link("cp2") + "/state"))
    page.get_by_text("Deutsch").click()
    expect(status).to_contain_text("Lädt mit 11 kW")

    parks.unplug("cp2")
    expect(status).to_have_text(re.compile("^FreiSchließen"))
    parks.plug_in("cp1", "=anna")
    wait_for(lambda: (parks.device("cp1")["energy_wh"], parks.device("cp1")["at_once"]) == (40_000, True))

    page.goto(f"{parks.url}/#token={parks.token}")
    expect(page.locator(".site[data-id=depot] .pill")).to_have_text("full")
    assert_fit_for_all(page)
    page.get_by_role("link", name="depot").click()
    expect(page.locator("#circuits")).to_contain_text("L3 16.0 A")
    expect(page.locator("#timeline .name")).to_have_text(["cp1", re.compile("^<img"), "now"])
    expect(page.locator("#timeline .ahead rect")).to_have_count(1)
    assert_fit_for_all(page)
    wait_for(lambda: parks.get("/api/sites/depot/month")["total"]["charges"])
    with page.expect_download() as download:
        page.get_by_text("Export by tag").click()
    (row,) = csv.DictReader(download.value.path().read_text().splitlines())
    assert (row["tag"], float(row["cost"])) == ("'=anna", pytest.approx(0.4 * float(row["energy_kwh"]), abs=1e-3))


@both_sizes
def test_a_driver_is_offered_the_neighbour_and_the_request_follows_the_tag(parks, page, size):
    page.set_viewport_size(size)
    parks.start().plug_in("cp2", "hurried")
    assert parks.call("PATCH", "/api/devices/cp2/request", {"energy_wh": 30_000, "due_ms": 3 * 3_600_000})[0] == 204
    parks.plug_in("cp1", "mover")
    open_by_qr_code(parks, page, "cp1")
    page.get_by_role("button", name="40 kWh").click()
    page.get_by_role("button", name=re.compile("^in 4 h")).click()
    wait_for(lambda: parks.device("cp1")["due_ms"])
    expect(page.locator("#move")).to_contain_text(re.compile(r"mall would have your car ready [12] h \d+ min sooner"))
    assert_fit_for_all(page)
    page.get_by_text("Reserve at mall").click()
    expect(page.locator("#move")).to_contain_text("Room is reserved at mall")
    reserved = lambda: parks.get("/api/overview")["sites"][1]["reserved"]  # noqa: E731
    wait_for(reserved)
    other = {"request": parks.device("cp2")["request"], "to": "mall"}
    assert parks.call("POST", parks.link("cp2") + "/move", other, token=False)[0] == 400  # its one charger is taken
    parks.unplug("cp1")
    parks.plug_in("cp3", "mover")
    wait_for(lambda: parks.device("cp3")["due_ms"] and parks.amps("cp3") == 16 and not reserved())
    moved = parks.device("cp3")
    assert 40_000 < moved["energy_wh"] <= 40_500 and 3.9 < moved["due_ms"] / 3_600_000 < 4


def test_a_link_holds_for_one_device_and_one_car_is_limited_and_can_be_revoked(parks):
    parks.start().plug_in("cp1", "one")
    link, first = parks.link("cp1"), parks.device("cp1")["request"]

    def wish(request, at=link, **wish):
        return parks.call("POST", f"{at}/wish", {"request": request, "wish": wish}, token=False)[0]

    assert parks.call("GET", "/api/links", token=False)[0] == 401
    assert [wish(first, link.replace("cp1", "cp2"), now=True), wish(first, link[:-1], now=True)] == [404, 404]
    assert [wish(first, by="25:00"), wish(first, by="07:00", zone="../x"), wish(first, mobile=True)] == [400] * 3
    assert wish(first, energy_wh=1) == 204
    wait_for(lambda: parks.device("cp1")["state"] == "finished" and not parks.amps("cp1"))
    assert wish(first, energy_wh=9000) == 204
    wait_for(lambda: parks.amps("cp1"))
    parks.unplug("cp1")
    parks.plug_in("cp1", "two")
    assert (wish(first, now=True), parks.get(f"{link}/state")["energy_wh"]) == (409, None)
    assert 429 in [wish(first, now=True) for _ in range(30)]
    assert parks.call("DELETE", "/api/devices/cp1/link")[0] == 204
    assert [parks.call("GET", f"{each}/state", token=False)[0] for each in (link, parks.link("cp1"))] == [404, 200]


def test_both_languages_have_the_same_texts(running, page):
    page.goto(running.url)
    english, german = page.evaluate("import('./static/texts.js').then(({ TEXTS }) => Object.values(TEXTS))")

    def shape(texts):
        return {k: shape(v) if isinstance(v, dict) else set(re.findall(r"{\w+}", v)) for k, v in texts.items()}

    assert shape(english) == shape(german)


@pytest.mark.parametrize(
    ("now", "hours"), [("2027-03-27T18:00+01:00", 12), ("2027-10-30T18:00+02:00", 14), ("2027-06-01T07:00+02:00", 24)]
)
def test_a_time_of_day_is_the_next_one_on_the_drivers_clock(now, hours):
    assert Wish(by="07:00", zone="Europe/Oslo").due_ms(datetime.fromisoformat(now).timestamp()) == hours * 3_600_000
