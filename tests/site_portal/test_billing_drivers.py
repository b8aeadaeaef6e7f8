"""Billing drivers as an operator does it: by `gridhop drivers` and in a browser, with simulated chargers."""

import csv
import json
import subprocess

import pytest
from playwright.sync_api import expect

from gridhop.processes import gridhop_command
from tests.support.tools import PATIENCE_S, wait_for
from tests.support.two_car_parks import MARKUP
from tests.support.web import assert_fit_for_all

expect.set_options(timeout=PATIENCE_S * 1000)


def test_the_list_of_drivers_is_kept_without_a_running_installation(cli):
    cli("init")
    cli("drivers", "add", "Änne Berg", "--card", "04a1", "--card", "b2", "--since", "2025-01-15")
    assert (
        "B2 since 2025-01-15 00:00 until 2025-02-01 08:30"
        in cli("drivers", "remove-card", "änne berg", "B2", "--since", "2025-02-01 08:30").stdout
    )
    assert "--yes" in cli("drivers", "erase", "driver-1", status=2).stderr
    (driver,) = cli("drivers", "list", "--json")["drivers"]
    assert (driver["name"], [held["card"] for held in driver["cards"]]) == ("Änne Berg", ["04A1", "B2"])


@pytest.mark.slow
def test_an_operator_names_a_card_passes_it_on_prints_statements_and_erases_its_first_driver(parks, page, tmp_path):
    def charge(**tags):
        before = len(charges())
        for id, tag in tags.items():
            parks.plug_in(id, tag)
            parks.unplug(id)
        wait_for(lambda: len(charges()) == before + len(tags))

    def charges():
        return [(s["name"], c["site"]) for s in parks.get("/api/statements")["statements"] for c in s["charges"]]

    def drivers(*arguments):
        command = gridhop_command("drivers", *arguments, "-c", parks.path)  # the browser has this process's event loop
        return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout

    parks.start()
    charge(cp2="04a1", cp3="04A1")
    page.goto(f"{parks.url}/#token={parks.token}")
    page.get_by_text("Drivers and statements").click()
    page.get_by_text("Whose is it?").click()
    page.get_by_label("Name").fill(MARKUP)
    page.get_by_text("Save").click()
    expect(page.locator("#statements li")).to_contain_text([MARKUP])
    drivers("remove-card", MARKUP, "04a1")
    drivers("add", "Bo", "--card", "04a1")
    charge(cp1="04a1")
    assert charges() == [(MARKUP, "depot"), (MARKUP, "mall"), ("Bo", "depot")]
    page.reload()
    page.get_by_text("View and print").first.click()
    expect(page.locator(".statement h2")).to_have_text(MARKUP)
    expect(page.locator(".statement")).to_contain_text("Not final")
    assert_fit_for_all(page)
    drivers("statement", "--totals", "-o", tmp_path / "totals.csv")
    rows = csv.DictReader((tmp_path / "totals.csv").read_text("utf-8-sig").splitlines())
    assert [(row["name"], row["currency"]) for row in rows] == [(MARKUP, ""), (MARKUP, "EUR"), ("Bo", "EUR")]
    assert len(json.loads(drivers("export", "driver-1"))["charges"]) == 2

    page.get_by_text("Back to the drivers").click()
    page.locator("[data-id=driver-1]").get_by_text("Erase…").click()
    page.get_by_label("Type erase").fill("erase")
    page.locator("dialog .primary").click()
    expect(page.locator("#done")).to_contain_text("Backups")
    assert charges() == [("Bo", "depot"), ("Charges without a card", "depot"), ("Charges without a card", "mall")]
    page.set_viewport_size({"width": 360, "height": 740})
    assert_fit_for_all(page)
