"""The OpenAPI description of the HTTP API. Its schemas are generated from the records that the routes use."""

import re
from typing import Any

import msgspec

from aggregator_service.protocol.messages import LoadSample
from site_portal.access import PRIVATE_PATHS
from site_portal.api import CapChange, DevicePage, DeviceQuery, Overview, RequestTerms
from site_portal.billing.personal_data import Erased, Export
from site_portal.billing.register import Driver
from site_portal.billing.routes import CardChange, DriverList, NewDriver, NewName, StatementQuery
from site_portal.billing.statements import MonthStatements
from site_portal.chargers.commands import COMMANDS, FrameLog, Outcome
from site_portal.chargers.listing import ChargerList
from site_portal.chargers.routes import CommandId
from site_portal.drivers.routes import LinkPage, LinkQuery, MoveChoice, OptOutChoice, WishChange
from site_portal.drivers.view import DriverView
from site_portal.site_routes import MonthQuery, MonthTotals, TagQuery, Timeline

_REQUEST = "/api/devices/{device}/request"
_CHARGER = "/api/chargers/{device}"
_DRIVER = "/api/drivers/{driver}"
_STATEMENTS = tuple(f"/api/statements{end}" for end in ("", ".csv", ".html", "/totals.csv"))
# Method, path, summary, the body's record, and the answer's record or media type.
_OPERATIONS: list[tuple[str, str, str, Any, Any]] = [
    (
        "get",
        "/api/overview",
        "Sites, their last five minutes as [time, cap, other load, load], and moves",
        None,
        Overview,
    ),
    ("get", "/api/devices", "Devices: boards, chargers, then the others by need of attention", None, DevicePage),
    ("get", "/api/chargers", "Each connector's true state, and the chargers with an unknown id", None, ChargerList),
    *(
        ("post", f"{_CHARGER}/{name}", does[0].upper() + does[1:], CommandId, Outcome)
        for name, does in COMMANDS.items()
    ),
    ("delete", f"{_CHARGER}/priority", "Let the car take its turn again", None, Outcome),
    ("get", f"{_CHARGER}/frames", "The charger's latest OCPP frames; always needs the token", None, FrameLog),
    ("get", "/api/finished.csv", "The closed requests that the sites have stored", None, "text/csv"),
    ("get", "/api/sites/{site}/load", "The site's last 1,000 stored load samples", None, list[LoadSample]),
    ("get", "/api/sites/{site}/timeline", "The site's plan, and past and planned charging times", None, Timeline),
    ("get", "/api/sites/{site}/month", "A billing period's energy, cost, peak and saving", None, MonthTotals),
    ("get", "/api/sites/{site}/quarters.csv", "A billing period by the quarter of an hour", None, "text/csv"),
    ("get", "/api/sites/{site}/dimmings.csv", "Outside limits, with the measured draw", None, "text/csv"),
    ("get", "/api/tags.csv", "Energy and cost by month, site and tag", None, "text/csv"),
    ("get", "/api/links", "Drivers' links with their QR codes, 200 at a time; always needs the token", None, LinkPage),
    ("delete", "/api/devices/{device}/link", "Replace the device's driver link with a new link", None, None),
    ("get", "/api/drivers", "The drivers, and from when to when each has had a card", None, DriverList),
    ("post", "/api/drivers", "Add a driver", NewDriver, Driver),
    ("patch", _DRIVER, "Rename the driver, who is given by id or by name", NewName, Driver),
    ("delete", _DRIVER, "Erase the driver's data, here and at every site. This cannot be undone", None, Erased),
    ("post", f"{_DRIVER}/cards", "Give the driver a card", CardChange, Driver),
    ("delete", f"{_DRIVER}/cards", "Take a card back. Charges from before `since` stay the driver's", None, Driver),
    ("get", f"{_DRIVER}/export", "The driver's name, cards, charges, choices and opt-outs", None, Export),
    ("get", _STATEMENTS[0], "A month's statements: all, or one driver's or card's", None, MonthStatements),
    ("get", _STATEMENTS[1], "The same statements, with a row for each charge", None, "text/csv"),
    ("get", _STATEMENTS[2], "The same statements, as a document to print", None, "text/html"),
    ("get", _STATEMENTS[3], "The same statements' totals", None, "text/csv"),
    ("get", "/d/{link}/state", "The link's device, as its driver sees it", None, DriverView),
    ("post", "/d/{link}/wish", "Set the energy and the ready-by time, or charge now", WishChange, None),
    ("post", "/d/{link}/move", "Accept the offer of another site", MoveChoice, None),
    ("post", "/d/{link}/opt-out", "Opt the charge's card out of guesses at every site, or back in", OptOutChoice, None),
    ("put", "/api/sites/{site}/cap", "Override the cap", CapChange, None),
    ("delete", "/api/sites/{site}/cap", "Go back to the configured cap", None, None),
    ("post", _REQUEST, "Start a request, with the device's defaults for what is left out", RequestTerms, None),
    ("patch", _REQUEST, "Change the open request", RequestTerms, None),
    ("delete", _REQUEST, "Cancel the open request", None, None),
    (
        "post",
        "/api/demo/{action}/{site}",
        "In the demo only: `rush` adds cars, `cut` stops the site for a while",
        None,
        None,
    ),
    ("get", "/metrics", "Prometheus metrics", None, "text/plain"),
    ("get", "/healthz", "200 while the dashboard runs", None, "application/json"),
    ("get", "/readyz", "200 while the dashboard reaches the broker, 503 otherwise", None, "application/json"),
]
_QUERIES: dict[str, type] = {"/api/devices": DeviceQuery, "/api/tags.csv": TagQuery, "/api/links": LinkQuery}
_QUERIES |= {f"{_DRIVER}/cards": CardChange} | dict.fromkeys(_STATEMENTS, StatementQuery)
_QUERIES |= {f"/api/sites/{{site}}/{name}": MonthQuery for name in ("month", "quarters.csv", "dimmings.csv")}
_FAILURE = {
    "description": "400 refused, 401 no token, 404 unknown, 409 not possible now, 429 too many, 504 no answer",
    "content": {"application/json": {"schema": {"type": "object", "properties": {"error": {"type": "string"}}}}},
}


def describe() -> dict[str, Any]:
    records = (kind for *_, body, answer in _OPERATIONS for kind in (body, answer))
    bodies = dict.fromkeys(kind for kind in records if kind and not isinstance(kind, str))
    kinds = list(dict.fromkeys(_QUERIES.values()) | bodies)
    references, components = msgspec.json.schema_components(kinds, ref_template="#/components/schemas/{name}")
    as_json = {kind: {"application/json": {"schema": schema}} for kind, schema in zip(kinds, references, strict=True)}
    queries = {path: components[kind.__name__]["properties"] for path, kind in _QUERIES.items()}
    for kind in set(_QUERIES.values()) - set(bodies):
        del components[kind.__name__]
    queries["/api/finished.csv"] = {"site": {"type": "string"}}
    paths: dict[str, dict[str, Any]] = {}
    for method, path, summary, body, answer in _OPERATIONS:
        query = {} if body else queries.get(path, {})
        parameters = [
            *(
                {"name": n, "in": "path", "required": True, "schema": {"type": "string"}}
                for n in re.findall(r"{(\w+)}", path)
            ),
            *({"name": name, "in": "query", "schema": schema} for name, schema in query.items()),
        ]
        success = {"200": {"description": summary, "content": as_json.get(answer, {answer: {}})}}
        paths.setdefault(path, {})[method] = {
            "summary": summary,
            "parameters": parameters,
            "security": _security(method, path),
            "responses": (success if answer else {"204": {"description": "Done"}}) | {"default": _FAILURE},
            **({"requestBody": {"content": as_json[body]}} if body else {}),
        }
    return {
        "openapi": "3.1.0",
        "info": {
            "title": "Gridhop",
            "version": "1",
            "description": "Reads from loopback need no token, except those of links, drivers, statements and frames.",
        },
        "paths": paths,
        "components": {"schemas": components, "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}}},
    }


def _security(method: str, path: str) -> list[dict[str, list[str]]]:
    if path.startswith("/d/"):
        return []
    return [{"token": []}, {}] if method == "get" and not path.startswith(PRIVATE_PATHS) else [{"token": []}]
