"""The fields of the messages, the keys of the configuration file, and the topics that each role may use."""

import json
import tomllib

import msgspec

from tests.release.places import Claim, Config, messages
from tests.release.surface.compare import STEP
from tests.release.surface.shapes import of_schema
from tests.support.tools import REPOSITORY

_BY_TOPIC = {
    "report": messages.Report,
    "grant": messages.Grant,
    "refusal": messages.Refusal,
    "reserve": messages.Ask,
    "reservation": messages.Reservation,
    "status": messages.Status,
    "routes": messages.Routes,
    "claim": Claim,
    "command": messages.Command,
    "answer": messages.Answer,
    "supply": messages.SupplyStatus,
    "plan": messages.SitePlan,
    "report of a board": messages.BoardReport,
}


def read_messages(_folder):
    entries = {}
    for topic, kind in _BY_TOPIC.items():
        entries |= of_message(topic, kind)
    return entries


def read_configuration(_folder):
    return of_message("gridhop.toml", Config)


def of_message(path, kind):
    schema = json.loads(msgspec.json.encode(msgspec.json.schema(kind)))
    return of_schema(path, schema, schema)


def read_access(_folder):
    roles = tomllib.loads((REPOSITORY / "broker" / "access.toml").read_text())
    return {f"{role}{STEP}{way}": {"includes": topics} for role, ways in roles.items() for way, topics in ways.items()}
