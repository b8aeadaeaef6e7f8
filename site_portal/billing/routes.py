"""The HTTP routes for drivers and their statements. They hold personal data, so they always need the token."""

from aiohttp import web
from msgspec import Struct

from aggregator_service.mqtt.operator_client import Operator
from site_portal.billing import personal_data
from site_portal.billing.office import Office
from site_portal.billing.page import statements_page
from site_portal.billing.register import Driver
from site_portal.billing.statements import MonthStatements
from site_portal.billing.tables import line_rows, total_rows
from site_portal.http import body_of, csv_response, json_response, query_of


class DriverList(Struct):
    timezone: str
    drivers: list[Driver]


class NewDriver(Struct, forbid_unknown_fields=True):
    name: str
    cards: tuple[str, ...] = ()
    since: str = ""


class NewName(Struct, forbid_unknown_fields=True):
    name: str


class CardChange(Struct, forbid_unknown_fields=True):
    """`since` is a local date, with or without a time, or `always`."""

    card: str
    since: str = ""


class StatementQuery(Struct, forbid_unknown_fields=True):
    month: str = ""
    driver: str | None = None
    card: str | None = None  # that belongs to nobody; empty for the charges without a card


class BillingRoutes:
    def __init__(self, office: Office, operator: Operator) -> None:
        self._office, self._operator = office, operator

    def routes(self) -> list[web.AbstractRouteDef]:
        return [
            web.get("/api/drivers", self.drivers),
            web.post("/api/drivers", self.add),
            web.patch("/api/drivers/{driver}", self.rename),
            web.delete("/api/drivers/{driver}", self.erase),
            web.post("/api/drivers/{driver}/cards", self.add_card),
            web.delete("/api/drivers/{driver}/cards", self.remove_card),
            web.get("/api/drivers/{driver}/export", self.export),
            web.get("/api/statements", self.statements),
            web.get("/api/statements.csv", self.lines),
            web.get("/api/statements.html", self.page),
            web.get("/api/statements/totals.csv", self.totals),
        ]

    async def drivers(self, _request: web.Request) -> web.Response:
        return json_response(DriverList(self._office.zone.key, self._office.drivers()))

    async def add(self, request: web.Request) -> web.Response:
        new = await body_of(request, NewDriver)
        return json_response(self._office.add(new.name, new.cards, new.since))

    async def rename(self, request: web.Request) -> web.Response:
        new = await body_of(request, NewName)
        return json_response(self._office.rename(request.match_info["driver"], new.name))

    async def add_card(self, request: web.Request) -> web.Response:
        change = await body_of(request, CardChange)
        return json_response(self._office.add_card(request.match_info["driver"], change.card, change.since))

    async def remove_card(self, request: web.Request) -> web.Response:
        change = query_of(request, CardChange)
        return json_response(self._office.remove_card(request.match_info["driver"], change.card, change.since))

    async def export(self, request: web.Request) -> web.Response:
        return json_response(await personal_data.export(self._office, self._operator, request.match_info["driver"]))

    async def erase(self, request: web.Request) -> web.Response:
        return json_response(await personal_data.erase(self._office, self._operator, request.match_info["driver"]))

    async def statements(self, request: web.Request) -> web.Response:
        return json_response(await self._month(request))

    async def lines(self, request: web.Request) -> web.Response:
        month = await self._month(request)
        return csv_response(f"statements-{month.month}.csv", line_rows(month))

    async def totals(self, request: web.Request) -> web.Response:
        month = await self._month(request)
        return csv_response(f"totals-{month.month}.csv", total_rows(month))

    async def page(self, request: web.Request) -> web.Response:
        return web.Response(text=statements_page(await self._month(request)), content_type="text/html")

    async def _month(self, request: web.Request) -> MonthStatements:
        query = query_of(request, StatementQuery)
        return await self._office.statements(self._operator, query.month, query.driver, query.card)
