"""Fixtures for the portal's tests: running installations, and a browser page."""

import os

import pytest
from playwright.sync_api import sync_playwright

from tests.support.secured import Secured
from tests.support.tools import PATIENCE_S, accepts_connections, reserve_port, tool, wait_for
from tests.support.two_car_parks import TwoCarParks
from tests.support.web import Web

QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]


class Running(Secured, Web):
    """A broker, one site and the dashboard."""

    def start(self):
        self.broker, self.web_port = self.start_broker(), reserve_port()
        self.url = f"http://127.0.0.1:{self.web_port}"
        self.site = self.spawn("serve", "--site", "depot")
        self.start_dashboard()
        self.token = (self.path.parent / "gridhop-state/dashboard.token").read_text().strip()
        wait_for(lambda: self.get("/api/overview")["sites"])
        return self

    def start_dashboard(self):
        self.dashboard = self.spawn("dashboard", "--port", self.web_port, "--home-assistant")
        wait_for(lambda: accepts_connections(self.web_port))


@pytest.fixture
def lease_seconds():
    return 30


@pytest.fixture
def running(tmp_path, spawn, stack, lease_seconds):
    return Running("nats", tmp_path, spawn, stack, lease_seconds=lease_seconds, devices=4).start()


@pytest.fixture
def parks(tmp_path, spawn, stack):
    return TwoCarParks(tmp_path, spawn, stack)


@pytest.fixture
def page():
    executable = os.environ.get("GRIDHOP_CHROMIUM") or tool("chromium")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=executable, args=QUIET)
        page, errors, addresses = browser.new_context(locale="en-GB", timezone_id="UTC").new_page(), [], []
        page.set_default_timeout(PATIENCE_S * 1000)
        page.on("pageerror", lambda error: errors.append(error))
        page.on("request", lambda request: addresses.append(request.url))
        yield page
        browser.close()
    assert not errors
    assert all(address.startswith(("http://127.0.0.1:", "blob:")) for address in addresses)
