"""Drivers, their cards and their statements, against sites that answer from lists of charges."""

import asyncio
import csv
import io
import json
import random
from collections import Counter
from datetime import datetime
from decimal import Decimal
from fractions import Fraction
from pathlib import Path
from zoneinfo import ZoneInfo

import jsonschema
import msgspec
import pytest
from aiohttp import web
from aiohttp.test_utils import TestClient, TestServer

from aggregator_service.errors import InputError, RunError
from aggregator_service.protocol.accounts import Charge, Month, card_of
from aggregator_service.protocol.ids import guest_id
from aggregator_service.protocol.messages import Answer, Command
from aggregator_service.settings.config import Config, SiteConfig
from site_portal.access import access_middleware
from site_portal.billing.money import rounded
from site_portal.billing.office import Office
from site_portal.billing.page import statements_page
from site_portal.billing.personal_data import erase, export
from site_portal.billing.routes import BillingRoutes
from site_portal.billing.tables import line_rows, total_rows
from site_portal.drivers.records import DriverRecords
from site_portal.drivers.wishes import Wish
from site_portal.openapi import describe
from site_portal.spreadsheets import csv_text

ZONE = ZoneInfo("Europe/Berlin")
MONTH = "2025-10"


def at(day, hour=12, month=10):
    return datetime(2025, month, day, hour, tzinfo=ZONE).timestamp()


class Sites:
    """Stands in for the operator's connection to two sites."""

    def __init__(self):
        self.charges, self.terms = {"north": [], "south": []}, {"north": {}, "south": {}}
        self.silent, self.charging, self.sent, self.kept_from_s = set(), set(), Counter(), None
        self.failing = set()  # the sites that fall silent after they have agreed to an erasure

    def charge(self, tag, day=1, wh=10_000, price=3.0, site="north", **more):
        fields = {"device": "cp", "name": "", "request": "r", "asked_s": at(day), "ended_s": at(day, 14)} | more
        self.charges[site].append(
            Charge(number=len(self.charges[site]), tag=tag, delivered_wh=wh, price=price, **fields)
        )

    async def tell_site(self, site, fields):
        command = msgspec.convert(fields, Command)
        if site in self.silent or (site in self.failing and not command.dry_run):
            raise RunError(f"site {site} does not answer")
        if command.do == "months":
            terms = {"currency": "EUR", "is_closed": True} | self.terms[site]
            month = Month(name=MONTH, from_s=at(1, 0), to_s=at(1, 0, month=11), **terms)
            return Answer(ref="", ok=True, month=month, kept_from_s=self.kept_from_s)
        found = [c for c in self.charges[site] if command.tag in ("", card_of(c.tag))]
        if command.do == "erase":
            if (site, command.tag) in self.charging:
                raise InputError(f"site {site} refused: the card is charging")
            for charge in () if command.dry_run else found:
                charge.tag = "" if command.from_s <= charge.asked_s < command.to_s else charge.tag
            return Answer(ref="", ok=True)
        page = [charge for charge in reversed(found) if charge.number < command.before][:7]
        self.sent.update((site, charge.number) for charge in page)
        return Answer(ref="", ok=True, charges=page, next=page[-1].number if len(page) == 7 else None)


@pytest.fixture
def config(tmp_path):
    sites = (SiteConfig("north", 50), SiteConfig("south", 50))
    return Config(1, sites, timezone=ZONE.key, state_dir=str(tmp_path))


@pytest.fixture
def office(config):
    return Office(config, DriverRecords(config))


@pytest.fixture
def sites():
    return Sites()


@pytest.fixture
def month(office, sites):
    return lambda **which: asyncio.run(office.statements(sites, MONTH, **which))


def days(month):
    return {s.name: [line.start.day for line in s.charges] for s in month.statements}


def table(rows):
    return list(csv.DictReader(io.StringIO(csv_text(rows))))


def test_case_55_one_card_in_any_spelling_is_on_one_statement_over_all_sites(office, sites, month):
    office.add("Anna", [" 04a1B2c3"])
    for day, (tag, site) in enumerate(
        [("04A1B2C3", "north"), ("04a1b2c3", "south"), ("ff", "north"), ("FF", "south")], 1
    ):
        sites.charge(tag, day, site=site)
    sites.charge("", 5)
    assert days(month()) == {"Anna": [1, 2], "Card FF (no driver)": [3, 4], "Charges without a card": [5]}
    assert [days(month(card=card)) for card in ("ff", "")] == [
        {"Card FF (no driver)": [3, 4]},
        {"Charges without a card": [5]},
    ]


def test_case_55_stored_choices_and_reservations_know_a_card_in_any_spelling(config):
    stored = {"choices": {"AB": {"energy_wh": 1}, "ab": {"energy_wh": 2}}, "opted_out": {"cd": True}}
    Path(config.state_dir, "drivers.json").write_text(json.dumps({"format": 1, "key": "k" * 32} | stored))
    records = DriverRecords(config)
    assert (records.choices, records.opted_out) == ({"AB": Wish(energy_wh=2)}, {"CD": True})
    assert guest_id("ab") == guest_id("AB") != guest_id("CD")


def test_a_card_that_passes_on_leaves_its_past_charges_and_its_choice_behind(office, sites, month):
    for day in (1, 12, 20):
        sites.charge("A", day)
    sites.charge("A", 9, ended_s=at(16))  # plugged in before the card changed hands
    office.add("Anna", ["A"])
    office.records.remember("A", Wish(energy_wh=5000))
    with pytest.raises(InputError, match="A belongs to Anna"):
        office.add("Bo", ["a"])
    office.remove_card("anna", "a", "2025-10-10")
    with pytest.raises(InputError, match="belonged to Anna until 2025-10-10"):
        office.add("Bo", ["a"], "always")
    office.add("Bo", ["a"])
    assert (days(month()), office.records.choices) == ({"Anna": [1, 9], "Card A (no driver)": [12, 20]}, {})
    office.add_card("Bo", "A", "2025-10-15")
    office.add_card("Bo", "A")
    assert days(month()) == {"Anna": [1, 9], "Bo": [20], "Card A (no driver)": [12]}


def test_a_card_that_was_entered_by_mistake_can_go_to_its_true_driver(office, sites, month):
    sites.charge("A")
    office.add("Anna", ["A"])
    office.remove_card("Anna", "A")
    office.remove_card("Anna", "A", "always")
    office.add("Bo", ["A"])
    assert (days(month()), days(month(who="Anna"))) == ({"Bo": [1]}, {"Anna": []})
    assert "nothing to pay" in statements_page(month(who="Anna"))


@pytest.mark.parametrize(
    ("amount", "currency", "text"),
    [
        (1.005, "EUR", "1.01"),
        (0.35 * 0.1, "", "0.04"),
        (-0.125, "EUR", "-0.13"),
        (-0.001, "EUR", "0.00"),
        (1234.5, "JPY", "1235"),
        (0.0125, "KWD", "0.013"),
    ],
)
def test_an_amount_is_rounded_to_its_currencys_smallest_unit(amount, currency, text):
    assert str(rounded(amount, currency)) == text


@pytest.mark.parametrize("seed", range(10))
def test_lines_add_up_to_totals_and_shares_to_the_demand_charge_with_each_charge_fetched_once(
    office, sites, month, seed
):
    rng = random.Random(seed)
    for number in range(5):
        office.add(f"Driver {number}", [f"C{number}", f"D{number}"])
    sites.terms["north"] = {"demand_share": "by_energy", "added_demand_charge": rng.uniform(1, 200)}
    sites.terms["south"] = {"demand_share": "by_peak", "added_demand_charge": rng.uniform(9, 9000), "currency": "JPY"}
    for _ in range(60):
        tag, site = rng.choice(["", *(f"{c}{n}" for c in "cCD" for n in range(7))]), rng.choice(["north", "south"])
        sites.charge(
            tag, rng.randint(1, 31), rng.randint(0, 50_000), rng.uniform(-1, 90), site, peak_wh=rng.randint(0, 9)
        )
    found = month()
    assert list(sites.sent.values()) == [1] * 60
    rows, totals = table(line_rows(found)), table(total_rows(found))
    for total in totals:
        own = [row for row in rows if (row["name"], row["currency"]) == (total["name"], total["currency"])]
        assert sum(Decimal(row["price"]) for row in own[:-1]) == Decimal(own[-1]["price"]) == Decimal(total["price"])
    for site, currency in (("north", "EUR"), ("south", "JPY")):
        shares = [line for statement in found.statements for line in statement.demand if line.site == site]
        shared = rounded(sites.terms[site]["added_demand_charge"], currency)
        weight_wh = sum(c.peak_wh if site == "south" else c.delivered_wh for c in sites.charges[site])
        assert (sum(line.price for line in shares), sum(line.own_wh for line in shares)) == (shared, weight_wh)
        for line in shares:
            exact = Fraction(shared) * line.own_wh / weight_wh
            assert abs(Fraction(line.price) - exact) < (1 if currency == "JPY" else Fraction(1, 100))
        paid = sum(Decimal(total["price"]) for total in totals if total["currency"] == currency)
        assert paid == shared + sum(rounded(charge.price, currency) for charge in sites.charges[site])


def test_a_demand_charge_in_which_no_charge_has_a_part_is_billed_to_no_driver(office, sites, month):
    office.add("Anna", ["A"])
    sites.charge("A")
    sites.terms = {"north": {"demand_share": "by_peak", "added_demand_charge": 50}, "south": {"added_demand_charge": 9}}
    prices = {row["name"]: row["price"] for row in table(total_rows(month()))}
    assert prices == {"Anna": "3.00", "Charges without a card": "50.00"}


def test_what_is_uncertain_is_marked_in_the_spreadsheet_and_on_the_page(sites, month):
    sites.charge("A", 1, first_register_wh=5, last_register_wh=10_005)
    assert not any(
        word in statements_page(month()) for word in ("Not final", "Estimated", "Unpriced", "may be missing")
    )
    sites.charge("A", 2, estimated_wh=500, is_incomplete=True)
    sites.charge("A", 3, is_price_guessed=True, first_register_wh=0, last_register_wh=7)
    sites.charge("A", 4, price=None)
    sites.terms["south"], sites.kept_from_s = {"is_closed": False}, at(2)
    rows, page = table(line_rows(month())), statements_page(month())
    assert [row["marks"] for row in rows[:4]] == [
        "",
        "estimated incomplete",
        "readings_differ guessed_price",
        "unpriced",
    ]
    assert [rows[0][key] for key in ("start", "first_reading_kwh", "final")] == [
        "2025-10-01T12:00:00+02:00",
        "0.005",
        "no",
    ]
    assert [rows[-1][key] for key in ("item", "price", "unpriced_kwh")] == ["total", "9.00", "10.000"]
    for words in ("Not final", "not legally calibrated", "north no longer keeps those from before 2025-10-02"):
        assert words in page and words in rows[-1]["note"]
    assert all(
        word in page for word in ("Estimated", "Incomplete", "Guessed price", "Unpriced", "1 October 2025 to 31")
    )


def test_users_text_stays_text(office, sites, month):
    office.add("=<b>x</b>", ["@<i>", "B"])
    sites.charge("@<i>", name="+<u>", price=-1)
    sites.charge("B", 2)
    row = table(line_rows(month()))[0]
    assert [row[key] for key in ("name", "card", "charger", "price")] == ["'=<b>x</b>", "'@<I>", "'+<u>", "-1.00"]
    assert not any(markup in statements_page(month()) for markup in ("<b>x", "<I>", "<u>"))


def test_export_and_erasure_cover_one_driver_and_leave_the_cards_other_holder_alone(office, sites, month, config):
    office.add("Anna", ["A", "OWN"])
    office.remove_card("Anna", "A", "2025-10-10")
    office.add("Bo", ["A"], "2025-10-10")
    for tag, day, site in (("a", 1, "north"), ("own", 2, "south"), ("A", 20, "north")):
        sites.charge(tag, day, site=site)
    dashboard = DriverRecords(config)
    for card in ("A", "OWN"):
        dashboard.remember(card, Wish(now=True))
        dashboard.set_opted_out(card, is_out=True)
    data = asyncio.run(export(office, sites, "Anna"))
    assert [line.start.day for line in data.charges] == [1, 2]
    assert (data.remembered_choices, data.opted_out) == ({"OWN": Wish(now=True)}, {"OWN": True})

    sites.silent = {"south"}
    with pytest.raises(RunError, match="nothing has been erased: site south does not answer"):
        asyncio.run(erase(office, sites, "Anna"))
    sites.silent, sites.charging = set(), {("south", "OWN")}
    with pytest.raises(InputError, match="nothing has been erased: site south refused"):
        asyncio.run(erase(office, sites, "Anna"))
    assert days(month()) == {"Anna": [1, 2], "Bo": [20]}
    sites.charging, sites.failing = set(), {"south"}
    with pytest.raises(RunError, match="not complete: site south does not answer"):
        asyncio.run(erase(office, sites, "Anna"))
    sites.failing = set()
    assert "Backups" in asyncio.run(erase(office, sites, "Anna")).note
    dashboard.remember("NEW", Wish(now=True))  # must not write back what it had read before
    assert days(month()) == {"Bo": [20], "Charges without a card": [1, 2]}
    stored = "".join(path.read_text() for path in Path(config.state_dir).iterdir())
    assert ("Anna" in stored, "OWN" in stored, list(dashboard.choices)) == (False, False, ["A", "NEW"])
    assert office.add("Cleo").id == "driver-3"


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('{"format": 2, "people": []}', "a newer Gridhop wrote it"),
        ("[]", "not a list of drivers"),
        ('{"format": 1, "drivers": [', "not JSON"),
        (
            json.dumps(
                {"format": 1, "drivers": [{"id": f"driver-{n}", "name": n, "cards": [{"card": "a"}]} for n in "12"]}
            ),
            "have the card A at the same time",
        ),
    ],
)
def test_a_damaged_or_newer_list_of_drivers_is_refused_and_kept(office, config, text, cause):
    (path := Path(config.state_dir, "driver-cards.json")).write_text(text)
    with pytest.raises(InputError, match=rf"driver-cards\.json.*{cause}"):
        office.add("Anna")
    assert path.read_text() == text


def test_the_routes_always_need_the_token_explain_refusals_and_answer_as_described(office, sites):
    description, routes = describe(), BillingRoutes(office, sites).routes()
    sites.charge("a", estimated_wh=1)
    sites.terms["north"] = {"demand_share": "by_energy", "added_demand_charge": 5}

    async def use(client):
        for route in routes:
            assert (await client.request(route.method, route.path.format(driver="x"))).status == 401
            assert description["paths"][route.path][route.method.lower()]["security"] == [{"token": []}]
        client.session.headers["Authorization"] = "Bearer secret"
        for method, path, body, status, words in (
            ("POST", "drivers", {"name": "Ann", "cards": ["a", "b/c"]}, 200, "B/C"),
            ("PATCH", "drivers/ann", {"name": "Anna"}, 200, "Anna"),
            ("DELETE", "drivers/driver-1/cards?card=b%2Fc", None, 200, "B/C"),
            ("POST", "drivers", {"name": " ANNA "}, 400, "already"),
            ("POST", "drivers", {"name": " "}, 400, "name: expected 1 to 100"),
            ("POST", "drivers", {"name": "a\x1b"}, 400, "cannot be printed"),
            ("POST", "drivers/Anna/cards", {"card": "x", "since": "1.2.27"}, 400, "since: expected a date"),
            ("DELETE", "drivers/Anna/cards?card=z", None, 400, "has no card"),
            ("GET", "statements?month=2025-13", None, 400, "month: expected"),
            ("GET", "statements.csv?driver=Bo", None, 404, "no driver"),
            ("GET", "statements/totals.csv", None, 200, "3.00,5.00,8.00,EUR"),
            ("GET", "statements.html?driver=Anna", None, 200, "8.00 EUR"),
        ):
            response = await client.request(method, f"/api/{path}", json=body)
            assert (response.status, words in await response.text()) == (status, True), await response.text()
        for path in ("/api/drivers", "/api/statements", "/api/drivers/{driver}/export"):
            schema = description["paths"][path]["get"]["responses"]["200"]["content"]["application/json"]["schema"]
            answer = await (await client.get(path.format(driver="Anna"))).json()
            jsonschema.Draft202012Validator(schema | {"components": description["components"]}).validate(answer)

    async def serve():
        app = web.Application(middlewares=[access_middleware("secret")])
        app.add_routes(routes)
        async with TestClient(TestServer(app)) as client:
            await use(client)

    asyncio.run(serve())
