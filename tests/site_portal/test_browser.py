"""The operator's dashboard in a real browser."""

import re

import pytest
from playwright.sync_api import expect

from aggregator_service.protocol.messages import encode
from tests.support.builders import need, report
from tests.support.installations import install
from tests.support.probe import Probe
from tests.support.tools import PATIENCE_S, accepts_connections, reserve_port, wait_for

expect.set_options(timeout=PATIENCE_S * 1000)
MARKUP = '<img src=x onerror="document.title=1"><b>&amp;'


def test_live_updates_and_a_cap_change_that_reaches_the_devices(running, page):
    page.goto(running.url)
    card = page.locator(".site[data-id=depot]")
    expect(card.locator(".power")).to_have_text("0 of 50 kW")
    running.spawn("fleet")
    expect(page.locator("#devices .pill.charging").first).to_be_visible()
    devices = running.probe("operator", "sites/depot/report/+")
    card.get_by_text("Change cap").click()
    page.get_by_label("Cap in kW").fill("0")
    page.get_by_text("Set cap").click()
    page.get_by_label("Token").fill("wrong")
    page.get_by_text("Continue").click()
    expect(page.get_by_text("That token is not right")).to_be_visible()
    page.get_by_label("Token").fill(running.token)
    page.get_by_text("Continue").click()
    expect(card.locator(".power")).to_have_text("0 of 0 kW, by operator")
    devices.wait("sites/depot/report/sim-001", lambda report: report["mode_w"] == 0)
    expect(page.locator("tr[data-id=sim-001]")).to_contain_text("the cap leaves less power than this device needs")


def test_an_operator_cancels_starts_and_changes_a_request_and_exports(running, page):
    running.spawn("fleet")
    page.goto(f"{running.url}/#token={running.token}")
    row = page.locator("tr[data-id=sim-001]")
    row.get_by_role("button", name="Change").click()
    page.get_by_text("Cancel request").click()
    row.get_by_role("button", name="Start").click()
    page.get_by_label("Total energy").fill("7")
    page.locator("dialog").get_by_text("Start").click()
    expect(row).to_contain_text("of 7 kWh")
    row.get_by_role("button", name="Change").click()
    page.get_by_label("Due in").fill("9.5")
    page.get_by_text("Save").click()
    expect(row).to_contain_text("in 9 h 30")
    with page.expect_download() as download:
        page.get_by_text("Export finished").click()
    assert re.search(r"depot,sim-001,,[\w-]+,cancelled", download.value.path().read_text())
    assert "token" not in page.url


def test_the_dashboard_says_what_is_down_and_reconnects(running, page):
    page.goto(running.url)
    connection, alarms = page.locator("#connection"), page.locator("#alarms")
    expect(connection).to_have_text("Live")
    running.dashboard.kill()
    expect(connection).to_have_text("Reconnecting")
    running.start_dashboard()
    expect(connection).to_have_text("Live")
    running.broker.terminate()
    expect(connection).to_have_text("No broker")
    running.broker.wait()
    running.start_broker()
    expect(connection).to_have_text("Live")
    # The site must have reconnected for its MQTT will to be sent. A retained status does not prove that it has, but a
    # grant does.
    running.probe("sim-001", "devices/sim-001/#").ask(
        "sites/depot/report/sim-001", report(), "devices/sim-001/grant/depot"
    )
    expect(alarms).to_be_empty()
    running.site.kill()
    expect(alarms).to_contain_text("depot is offline")


@pytest.mark.parametrize("lease_seconds", [3])
def test_markup_in_a_name_stays_text_and_a_silent_board_is_shown_as_such(running, page):
    health = {"firmware": "<b>1", "reset": "watchdog", "uptime_s": 7200, "rssi": -80, "free_bytes": 20_480}
    running.probe("sim-001").send("sites/depot/report/sim-001", report(name=MARKUP, kind="board", board=health))
    page.goto(f"{running.url}/#token={running.token}")
    row = page.locator("tr[data-id=sim-001]")
    facts = "up 2 h 00 since the watchdog · -80 dBm · 20 kB free · firmware <b>1"
    expect(row.locator("td").first).to_have_text(MARKUP + "real board" + facts)
    row.get_by_role("button").click()
    expect(page.locator("dialog h2")).to_have_text(MARKUP)
    expect(row).to_contain_text("Not heard for")
    assert (page.title(), page.locator("main img, dialog img").count()) == ("Gridhop", 0)


def test_two_thousand_devices_on_a_phone(page, mosquitto, spawn, tmp_path, stack):
    config, port = install(tmp_path, mosquitto.port, lease_seconds=120), reserve_port()
    spawn("serve", "-c", config, "--site", "depot")
    spawn("dashboard", "-c", config, "--port", port)
    wait_for(lambda: accepts_connections(port))
    page.set_viewport_size({"width": 360, "height": 740})
    page.goto(f"http://127.0.0.1:{port}")
    expect(page.locator(".site[data-id=depot]")).to_be_visible()  # the reports below are sent only once
    probe = stack.enter_context(Probe(mosquitto.port))
    for number in range(2000):
        probe.client.publish(f"gridhop/v1/sites/depot/report/car-{number}", encode(report(request=need())))
    expect(page.locator("#page")).to_have_text("1 to 25 of 2,000")
    page.get_by_label("Find a device").fill("car-1234")
    expect(page.locator("#devices tr")).to_have_count(1)
    expect(page.locator("#devices tr")).to_contain_text("More urgent requests")
    assert page.evaluate("document.documentElement.scrollWidth") <= 360


@pytest.mark.slow
def test_the_demo_shows_moves_takes_a_rush_and_a_cut_and_scores_the_paper(page, spawn):
    demo = spawn("demo", "--port", (port := reserve_port()))
    url = wait_for(lambda: re.search(r"http://\S+", demo.log.read_text()))[0]
    wait_for(lambda: accepts_connections(port))
    page.goto(url)
    expect(page.locator("#moves")).to_contain_text("→")
    expect(page.locator("#comparison-note")).to_contain_text(re.compile(r"same \d+ cars"))
    cars = lambda: int(re.search(r"same (\d+) cars", page.locator("#comparison-note").inner_text())[1])  # noqa: E731
    before = cars()
    page.locator(".site[data-id=mall]").get_by_text("Add a rush").click()
    wait_for(lambda: cars() >= before + 20)
    page.locator(".site[data-id=office]").get_by_text("Cut off").click()
    expect(page.locator("#alarms")).to_contain_text("office is offline")
    expect(page.locator("#comparison-bars b").last).not_to_have_text("0 kWh")
    expect(page.locator("#alarms")).to_be_empty()
    demo.terminate()
    assert demo.wait(PATIENCE_S) == 0
    assert not accepts_connections(port)
