"""Converts the access rules of broker/access.toml into the settings of NATS and of Mosquitto."""

import base64
import hashlib
import os
import tomllib
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any

from aggregator_service.errors import InputError
from aggregator_service.protocol import topics
from aggregator_service.settings.bridged import BRIDGE
from aggregator_service.settings.config import Config, SiteConfig
from aggregator_service.settings.files import write_atomically
from gridhop.logins import Login

_BROKER_FILES = Path(__file__).parents[2] / "broker"
_HASH_ROUNDS = 101  # Mosquitto's own default; the passwords are random, so more would only slow connections down


@cache
def _rules() -> dict[str, dict[str, list[str]]]:
    return tomllib.loads((_BROKER_FILES / "access.toml").read_text())


def allowed(login: Login, config: Config, action: str) -> list[str]:
    """The topic filters that the user may `read` or `write`."""
    site = next((site for site in config.sites if site.id == (login.site or login.name)), None)
    relays = (
        [r for r in config.relays if not r.broker and login.name in (r.id, BRIDGE)]
        if login.role in ("bridge", "relay")
        else []
    )
    foreign = foreign_topics(site) | {
        "{standing}": [topics.command(standing.device) for standing in (site.standing if site else ())],
        "{relays_in}": [name for relay in relays for name in relay.topics_in()],
        "{relays_out}": [name for relay in relays for name in relay.topics_out()],
    }
    patterns = _rules()[login.role][action]
    return [name for pattern in patterns for name in foreign.get(pattern, [pattern.replace("{name}", login.name)])]


def foreign_topics(site: SiteConfig | None) -> dict[str, list[str]]:
    """Return the site's third-party topics (meters, cap signal, prices), by the placeholder that the rules use."""
    layouts = [meter.layout() for meter in (site.all_meters if site else ()) if meter.is_on_own_broker]
    signals = [site.cap_signal.topic] if site and site.cap_signal and not site.cap_signal.broker else []
    signals += site.tariff.topics if site and site.tariff else []
    polls = [poll for layout in layouts for poll in layout.polls]
    return {
        "{meter}": [*(topic for layout in layouts for topic in layout.topics), *signals],
        "{poll}": [poll.topic for poll in polls],
        "{polled}": [poll.subscription or poll.topic for poll in polls],
    }


def fits_nats(topic: str) -> bool:
    return " " not in topic


def nats_users(logins: Sequence[Login], config: Config) -> list[dict[str, Any]]:
    def permission(login: Login, action: str) -> dict[str, list[str]]:
        subjects = [
            subject for name in filter(fits_nats, allowed(login, config, action)) for subject in _subjects(name)
        ]
        return {"allow": subjects} if subjects else {"deny": [">"]}  # to NATS, an empty list allows everything

    return [
        {
            "user": login.name,
            "password": login.password,
            "allowed_connection_types": ["MQTT"],
            "permissions": {"subscribe": permission(login, "read"), "publish": permission(login, "write")},
        }
        for login in _for_the_broker(logins)
    ]


def _for_the_broker(logins: Sequence[Login]) -> list[Login]:
    return [login for login in logins if login.role != "charger"]


def _subjects(topic_filter: str) -> list[str]:
    tokens = {"+": "*", "#": ">", "": "/"}
    subject = ".".join(tokens.get(level, level.replace(".", "//")) for level in topic_filter.split("/"))
    return [subject, subject.removesuffix(".>")] if subject.endswith(".>") else [subject]  # `a/#` also matches `a`


def tls_files(config: Config) -> tuple[str, str]:
    broker = config.broker
    if not (broker.certificate and broker.key):
        raise InputError("broker.certificate: running an mqtts:// broker needs `certificate` and `key`")
    return broker.certificate, broker.key


def write_mosquitto_files(logins: Sequence[Login], config: Config) -> Path:
    """Write Mosquitto's configuration, password and ACL files, and return the configuration's path."""
    folder, address = Path(config.state_dir) / "mosquitto", config.broker.addresses()[0]
    folder.mkdir(exist_ok=True, mode=0o700)
    rules, logins = [], _for_the_broker(logins)
    for login in logins:
        rules.append(f"user {login.name}")
        rules += [f"topic {action} {name}" for action in ("read", "write") for name in allowed(login, config, action)]
    lines = [
        (_BROKER_FILES / "mosquitto.conf").read_text(),
        f"password_file {folder / 'passwords'}",
        f"acl_file {folder / 'acl'}",
        f"listener {address.port} {config.broker.listen or address.host}",
    ]
    if address.tls and config.broker.certificate:
        lines += [f"{key} {path}" for key, path in zip(("certfile", "keyfile"), tls_files(config), strict=True)]
    if os.geteuid() == 0:
        lines.append("user root")  # Mosquitto would otherwise change user, and could not read these files
    write_atomically(folder / "passwords", "".join(map(_password_line, logins)), private=True)
    write_atomically(folder / "acl", "\n".join(rules) + "\n", private=True)
    write_atomically(folder / "mosquitto.conf", "\n".join(lines) + "\n", private=True)
    return folder / "mosquitto.conf"


def _password_line(login: Login) -> str:
    salt = os.urandom(12)
    digest = hashlib.pbkdf2_hmac("sha512", login.password.encode(), salt, _HASH_ROUNDS)
    return f"{login.name}:$7${_HASH_ROUNDS}${base64.b64encode(salt).decode()}${base64.b64encode(digest).decode()}\n"
