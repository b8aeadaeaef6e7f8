"""What an operator can do about drivers and statements. The HTTP API and `gridhop drivers` both call this."""

import re
import time
from collections.abc import Sequence
from datetime import datetime
from zoneinfo import ZoneInfo

from aggregator_service.errors import InputError
from aggregator_service.mqtt.operator_client import Operator
from aggregator_service.protocol.accounts import card_of
from aggregator_service.settings.config import Config
from site_portal.billing.register import Driver, Register
from site_portal.billing.register_file import RegisterFile
from site_portal.billing.statements import MonthStatements, SiteMonth, empty_statement, month_statements
from site_portal.bills import ask_sites, billing_month, ended_charges
from site_portal.drivers.records import DriverRecords

ALWAYS = "always"


class Office:
    def __init__(self, config: Config, records: DriverRecords) -> None:
        self.file, self.records = RegisterFile(config.state_dir), records
        self.sites, self.zone = [site.id for site in config.sites], ZoneInfo(config.timezone or "UTC")

    def drivers(self) -> list[Driver]:
        return sorted(self.file.read().drivers, key=lambda driver: driver.name.casefold())

    def add(self, name: str, cards: Sequence[str] = (), since: str = "") -> Driver:
        with self.file.change() as register:
            driver = register.add(name)
            passed_on = self._give(register, driver, cards, since)
        self.records.forget_choices(passed_on)
        return driver

    def rename(self, who: str, name: str) -> Driver:
        with self.file.change() as register:
            register.rename(driver := register.find(who), name)
        return driver

    def add_card(self, who: str, card: str, since: str = "") -> Driver:
        with self.file.change() as register:
            passed_on = self._give(register, driver := register.find(who), [card], since)
        self.records.forget_choices(passed_on)
        return driver

    def remove_card(self, who: str, card: str, since: str = "") -> Driver:
        with self.file.change() as register:
            register.remove_card(driver := register.find(who), card, self._date_s(since), _now_s())
        return driver

    async def statements(
        self, operator: Operator, month: str = "", who: str | None = None, card: str | None = None
    ) -> MonthStatements:
        """All of a month's statements, or only a driver's or a card's. The card "" stands for the charges without one.

        Each site's charges are fetched once, and in full even for one statement, since its shares depend on the rest.
        """
        if not re.fullmatch(r"(2[0-9]{3}-(0[1-9]|1[0-2]))?", month):
            raise InputError(f"month: expected a year and a month, like 2027-01, got {month!r}")
        if who is not None and card is not None:
            raise InputError("card: ask for either a driver's statement or a card's, not both")
        register = self.file.read()
        driver = None if who is None else register.find(who)
        if not month:  # where billing periods begin on different days, the latest that has begun
            present = await ask_sites(self.sites, lambda site: billing_month(operator, site))
            month = max(period.name for period, _ in present.values())
        sites = await ask_sites(self.sites, lambda site: _site_month(operator, site, month))
        found = month_statements(month, sites, register, self.zone, time.time())
        if driver or card is not None:
            empty = empty_statement(driver, card_of(card or ""))
            own = [each for each in found.statements if (each.driver, each.card) == (empty.driver, empty.card)]
            found.statements = own or [empty]
        return found

    def _give(self, register: Register, driver: Driver, cards: Sequence[str], since: str) -> set[str]:
        """Returns those of the cards that another driver had last."""
        of_others = register.holdings().keys() - register.last_held_by(driver)
        for card in cards:
            register.add_card(driver, card, self._date_s(since), _now_s(), self.zone)
        return of_others & set(map(card_of, cards))

    def _date_s(self, since: str) -> float | None:
        if not (text := since.strip()):
            return None
        if text.lower() == ALWAYS:
            return 0
        try:
            date = datetime.fromisoformat(text)
            if 2000 <= date.year < 3000:
                return (date if date.tzinfo else date.replace(tzinfo=self.zone)).timestamp()
        except ValueError:
            pass
        raise InputError(f"since: expected a date like 2027-01-15 or 2027-01-15 14:30, or {ALWAYS}, got {since!r}")


def _now_s() -> int:
    """In whole seconds, as chargers give the start of a charge."""
    return int(time.time())


async def _site_month(operator: Operator, site: str, name: str) -> SiteMonth:
    """The month is asked for first, so that a month that is called closed lacks no charge that ended meanwhile."""
    month, answer = await billing_month(operator, site, name)
    charges = [charge async for charge in ended_charges(operator, site, month=name)]
    return SiteMonth(month, charges, answer.kept_from_s)
