"""An operator's commands by page, API and command line, through `gridhop run` and chargers on real WebSockets."""

import json

import pytest
from playwright.sync_api import expect

from tests.support.tools import PATIENCE_S, wait_for
from tests.support.two_car_parks import MARKUP

expect.set_options(timeout=PATIENCE_S * 1000)
pytestmark = pytest.mark.slow


def test_an_operator_stops_a_car_on_the_page_and_its_driver_cannot_undo_that(parks, page):
    parks.start().plug_in("cp1", "tag")
    request, link = parks.device("cp1")["request"], parks.link("cp1")
    page.goto(f"{parks.url}/#token={parks.token}")
    row, dialog = page.locator("tr[data-id=cp1]"), page.locator("dialog")
    row.get_by_role("button", name="More").click()
    dialog.get_by_text("Give priority").click()
    wait_for(lambda: parks.amps("cp1") == 16)
    expect(row).to_contain_text("charging, 11 kW")
    row.get_by_role("button", name="Stop").click()
    expect(dialog).to_contain_text("Its driver cannot undo this")
    assert parks.device("cp1")["connector_state"] == "charging"
    dialog.get_by_role("button", name="Stop").click()
    expect(row).to_contain_text("Stopped by the operator")
    wait_for(lambda: parks.amps("cp1") == 0)
    for shown in (request, None):
        assert parks.call("POST", f"{link}/wish", {"request": shown, "wish": {"now": True}}, token=False)[0] == 409
    row.get_by_role("button", name="Resume").click()
    wait_for(lambda: parks.amps("cp1") == 16)
    assert parks.device("cp1")["request"] == request
    parks.do(parks.chargers["cp2"].fault, MARKUP, 0)
    expect(page.locator("#alarms")).to_contain_text(f"{MARKUP} (cp2): ")
    page.goto(f"{parks.url}{parks.link('cp2')}?lang=de")
    expect(page.locator("#status")).to_contain_text("Dieser Ladepunkt ist gestört")
    expect(page.locator("#status")).to_contain_text("Der Ladepunkt meldet: <img src=x")
    assert page.locator("main img").count() == 0


def test_commands_on_the_command_line_and_by_the_api_give_the_chargers_answer(parks, cli, tmp_path):
    parks.start('[[chargers]]\nid = "cp10"\nsite = "mall"\nmax_a = 16')

    def charger(*arguments, status=0):
        return cli("charger", *arguments, "-c", parks.path, status=status)

    assert "answered Accepted" in charger("out-of-service", "cp3").stdout
    states = [(each["id"], each["state"]) for each in charger("list", "--json")["connectors"]]
    assert states == [("cp1", "free"), ("cp2", "free"), ("cp3", "out_of_service"), ("cp10", "offline")]
    assert "never connected" in json.loads(charger("reboot", "cp10", "--json", status=1).stdout)["error"]
    assert [parks.call("POST", "/api/chargers/cp1/reboot", {"id": "once"})[0] for _ in range(2)] == [200, 200]
    wait_for(lambda: parks.chargers["cp1"].reboots)
    charger("frames", "cp1", "-o", saved := tmp_path / "cp1.log")
    assert (saved.read_text().count('"Reset"'), parks.chargers["cp1"].reboots) == (1, 1)
    calls = [("GET", "cp1/frames", False), ("POST", "cp1/stop", False), ("POST", "cp9/stop", True)]
    calls += [("POST", "cp2/stop", True), ("POST", "cp2/priority", True)]
    answers = [parks.call(method, f"/api/chargers/{path}", token=token)[0] for method, path, token in calls]
    assert answers == [401, 401, 404, 409, 409]
