"""The questions of `gridhop init --ask`, and the configuration of one real site that the answers give."""

import argparse
import json
import math
import re
from collections.abc import Callable
from typing import TypeVar

import msgspec

from aggregator_service.errors import InputError
from aggregator_service.mqtt.broker_address import is_loopback
from aggregator_service.protocol.ids import ID_PATTERN, ID_RULE
from aggregator_service.settings.dashboard import DashboardConfig
from aggregator_service.settings.meters import MeterSettings
from aggregator_service.settings.timetable import minute_of_day, zone_named
from gridhop.terminal import err, within

Answer = TypeVar("Answer")

HOST_PATTERN = r"[A-Za-z0-9][A-Za-z0-9.-]{0,252}"
VOLTS = 230
_ROTATIONS = ([1, 2, 3], [2, 3, 1], [3, 1, 2])


def interview(broker: str, tls_host: str | None) -> str:
    """Ask the questions, and return the configuration as TOML. `broker` is the body of its [broker] table."""
    site = _ask("The site's name", "site", _matching(ID_PATTERN, ID_RULE))
    phases = int(_ask("Phases of the supply, 1 or 3", "3", _matching(r"[13]\Z", "1 or 3")))
    fuse_a = _ask("The main fuse, in A on each phase", "", _number(6, 10_000))
    count = _ask("How many OCPP chargers", "2", within(int, 0, 500))
    chargers = _chargers(site, count, phases)
    zone = _ask("The time zone, such as Europe/Oslo", "UTC", lambda text: zone_named(text, "time zone").key)
    lines = [f'[[sites]]\nid = "{site}"', f"cap_kw = {math.floor(fuse_a * phases * VOLTS / 100) / 10:g}"]
    lines += [f'circuits = [{{ id = "main", max_a = {fuse_a:g} }}]', *_meter(fuse_a, phases), *_tariff()]
    network = _network(tls_host, has_chargers=bool(count))
    head = f'# docs/operations.md describes every setting.\nformat = 1\ntimezone = "{zone}"\nfleet.devices = 0'
    return "\n\n".join([head, f"[broker]\n{broker}", *network, "\n".join(lines), *chargers]) + "\n"


def _ask(question: str, default: str, parse: Callable[[str], Answer]) -> Answer:
    while True:
        err.print(f"{question}{f' [{default}]' * bool(default)}: ", end="")
        try:
            return parse(input().strip() or default)
        except EOFError:
            raise InputError(f"--ask: no answer came to: {question}") from None
        except (ValueError, argparse.ArgumentTypeError) as error:
            err.print(f"  {error}")


def _matching(pattern: str, expected: str) -> Callable[[str], str]:
    def parse(text: str) -> str:
        if not re.match(pattern, text):
            raise InputError(f"expected {expected}, got {text!r}")
        return text

    return parse


def _number(low: float, high: float) -> Callable[[str], float]:
    return lambda text: within(float, low, high)(text.replace(",", "."))


def _is_yes(question: str, default: str) -> bool:
    return _ask(f"{question}, yes or no", default, _matching(r"(?i)(y|yes|n|no)\Z", "yes or no"))[0] in "yY"


def _chargers(site: str, count: int, phases: int) -> list[str]:
    max_a = _ask("The highest current of each charger, in A", "16", _number(6, 1000)) if count else 0
    is_rotated = count > 1 and phases == 3 and _is_yes("Are their phases rotated (123, 231, 312, ...)", "no")
    orders = _ROTATIONS if is_rotated else [[1, 2, 3][:phases]]
    return [
        f'[[chargers]]\nid = "cp-{n + 1}"\nsite = "{site}"\nmax_a = {max_a:g}\nphases = {orders[n % len(orders)]}'
        for n in range(count)
    ]


def _meter(fuse_a: float, phases: int) -> list[str]:
    """Ask whether other load shares the fuse and, if so, for the meter that must measure it."""
    if not _is_yes("Does anything else draw through that fuse", "no"):
        return []
    worst_a = _ask("The most that this other load may draw, in A on a phase", f"{fuse_a:g}", _number(0, 10_000))

    def parse(text: str) -> str:
        kind, _, place = (part.strip() for part in text.partition(" "))
        is_modbus = kind in ("sunspec", "solaredge", "eastron-sdm630")
        keys = {"kind": kind, "modbus" if is_modbus else "topic": place, "worst_case_a": worst_a}
        keys |= {"phases": [1]} if phases == 1 else {}
        msgspec.convert(keys, MeterSettings)
        return ", ".join(f"{key} = {json.dumps(value, ensure_ascii=False)}" for key, value in keys.items())

    question = "The meter: a kind from docs/meters.md, then its topic or Modbus address"
    return [f"meter = {{ {_ask(question, '', parse)} }}"]


def _tariff() -> list[str]:
    if not (price := _ask("The price of a kWh, or 0 to leave prices out", "0", _number(0, 1e6))):
        return []
    currency = _ask("The currency", "EUR", _matching(r"[A-Za-z]{3}\Z", "three letters")).upper()
    lines = [f'\n[sites.tariff]\nprice_per_kwh = {price:g}\ncurrency = "{currency}"']
    if (night := _ask("The price at night", f"{price:g}", _number(0, 1e6))) != price:
        start, end = (
            "{:02}:{:02}".format(*divmod(_ask(question, default, lambda text: minute_of_day("time", text)), 60))
            for question, default in (("From", "22:00"), ("Until", "06:00"))
        )
        lines.append(f'periods = [{{ from = "{start}", to = "{end}", price_per_kwh = {night:g} }}]')
    return lines


def _network(tls_host: str | None, *, has_chargers: bool) -> list[str]:
    question = "This machine's address for chargers and phones"
    host = tls_host or _ask(question, "127.0.0.1", _matching(HOST_PATTERN + r"\Z", "a name or an IPv4 address"))
    if is_loopback(host):
        return []
    is_plain = not tls_host and _is_yes("Is that network yours alone, so that it needs no TLS", "no")
    url = f"{'http' if is_plain else 'https'}://{host}:{DashboardConfig().port}"
    if not (is_plain or tls_host):
        err.print(f"  Then make the certificate with: gridhop init --tls {host}")
    tables = [f'[dashboard]\nhost = "0.0.0.0"\nurl = "{url}"' + "\nplaintext = true" * is_plain]
    return tables + ['[ocpp]\nlisten = "0.0.0.0:9000"' + "\nallow_plaintext = true" * is_plain] * has_chargers
