"""The drivers by name, and who held which card when. A charge belongs to whoever held its card when it began."""

import itertools
import math
import re
import unicodedata
from datetime import datetime
from typing import Annotated
from zoneinfo import ZoneInfo

from msgspec import Meta, Struct, field

from aggregator_service.errors import InputError
from aggregator_service.protocol.accounts import card_of

FORMAT = 1
MAX_NAME = 100
MAX_CARD = 64
_ID = r"driver-[0-9]+"


class UnknownDriverError(InputError):
    pass


class Holding(Struct):
    """A time for which a driver has a card."""

    card: str
    from_s: float = 0  # 0: since before the card's first charge
    to_s: float | None = None  # None while the driver has the card

    @property
    def end_s(self) -> float:
        return math.inf if self.to_s is None else self.to_s

    def covers(self, date_s: float) -> bool:
        return self.from_s <= date_s < self.end_s


class Driver(Struct):
    id: Annotated[str, Meta(pattern=rf"^{_ID}\Z")]  # never given to another driver
    name: str
    cards: list[Holding] = field(default_factory=list)


class Register(Struct):
    format: int = FORMAT
    last_number: int = 0
    drivers: list[Driver] = field(default_factory=list)

    def find(self, id_or_name: str) -> Driver:
        wanted = _folded(id_or_name)
        for driver in self.drivers:
            if wanted in (driver.id, _folded(driver.name)):
                return driver
        raise UnknownDriverError(f"driver: there is no driver {id_or_name!r}")

    def holdings(self) -> dict[str, list[tuple[Holding, Driver]]]:
        """By card, the earliest first."""
        found: dict[str, list[tuple[Holding, Driver]]] = {}
        for held, driver in sorted(((h, d) for d in self.drivers for h in d.cards), key=lambda pair: pair[0].from_s):
            found.setdefault(held.card, []).append((held, driver))
        return found

    def last_held_by(self, driver: Driver) -> set[str]:
        """The driver's cards, with those that were given back and that nobody has had since."""
        return {card for card, holdings in self.holdings().items() if holdings[-1][1] is driver}

    def add(self, name: str) -> Driver:
        driver = Driver(f"driver-{self.last_number + 1}", self._free_name(name, None))
        self.last_number += 1
        self.drivers.append(driver)
        return driver

    def rename(self, driver: Driver, name: str) -> None:
        driver.name = self._free_name(name, driver)

    def add_card(self, driver: Driver, tag: str, since_s: float | None, now_s: float, zone: ZoneInfo) -> None:
        """Without `since_s`, a card that nobody has had brings its past charges along; any other counts from now."""
        card = _checked_card(tag)
        earlier = self.holdings().get(card, [])
        if earlier and earlier[-1][0].to_s is None and earlier[-1][1] is driver:  # a repetition, or a corrected date
            held = earlier.pop()[0]
            since_s = held.from_s if since_s is None else since_s
        else:
            held = Holding(card)
        if earlier:
            last, holder = earlier[-1]
            if last.to_s is None:
                raise InputError(f"card: {card} belongs to {holder.name}; remove it from that driver first")
            if since_s is not None and since_s < last.to_s:
                until = f"{datetime.fromtimestamp(last.to_s, zone):%Y-%m-%d %H:%M:%S}"
                raise InputError(
                    f"since: {card} belonged to {holder.name} until {until}; give that time or a later one"
                )
            since_s = max(now_s, last.to_s) if since_s is None else since_s
        held.from_s = since_s or 0
        driver.cards = [*(other for other in driver.cards if other is not held), held]

    def remove_card(self, driver: Driver, tag: str, since_s: float | None, now_s: float) -> None:
        """The driver keeps the card's charges that began before `since_s`, or else before now."""
        card = card_of(tag)
        if not (own := [held for held in driver.cards if held.card == card]):
            raise InputError(f"card: {driver.name} has no card {card!r}")
        for held in own:
            held.to_s = min(held.end_s, now_s if since_s is None else since_s)
        driver.cards = [held for held in driver.cards if held.from_s < held.end_s]

    def check(self) -> None:
        """Refuse what only editing the file can bring about, and what would put a charge on the wrong statement."""
        numbers = [int(driver.id.removeprefix("driver-")) for driver in self.drivers]
        if len(set(numbers)) < len(numbers):
            raise InputError("drivers: two drivers have the same id")
        self.last_number = max([self.last_number, *numbers])
        for held in (held for driver in self.drivers for held in driver.cards):
            held.card = _checked_card(held.card)
        for card, holdings in self.holdings().items():
            for (first, one), (second, other) in itertools.pairwise(holdings):
                if second.from_s < first.end_s:
                    raise InputError(f"drivers: {one.name} and {other.name} have the card {card} at the same time")

    def _free_name(self, text: str, owner: Driver | None) -> str:
        name = _checked_text("name", " ".join(text.split()), MAX_NAME)
        if re.fullmatch(_ID, folded := _folded(name)):
            raise InputError(f"name: {name!r} looks like a driver's id; choose another name")
        if any(_folded(driver.name) == folded for driver in self.drivers if driver is not owner):
            raise InputError(f"name: there is a driver {name!r} already; add something that tells the two apart")
        return name


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", " ".join(name.split())).casefold()


def _checked_card(tag: str) -> str:
    return _checked_text("card", card_of(tag), MAX_CARD)


def _checked_text(key: str, text: str, most: int) -> str:
    if not 0 < len(text) <= most:
        raise InputError(f"{key}: expected 1 to {most} characters, got {len(text)}")
    if any(unicodedata.category(letter) in ("Cc", "Cs") for letter in text):
        raise InputError(f"{key}: {text!r} has a character that cannot be printed")
    return text
