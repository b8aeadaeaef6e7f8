"""Exports and erases what the portal and the sites keep about one driver."""

import functools
import time
from datetime import datetime

from msgspec import Struct

from aggregator_service.errors import InputError, RunError
from aggregator_service.mqtt.operator_client import Operator
from site_portal.billing.office import Office
from site_portal.billing.register import Driver, Holding
from site_portal.billing.statements import ChargeLine, charge_line, local_time
from site_portal.bills import ask_sites, ended_charges, period_at
from site_portal.drivers.records import Transfer
from site_portal.drivers.wishes import Wish

STILL_HELD = (
    "Backups and files exported before now still hold this driver's data, and restoring such a backup brings it back. "
    "Delete them, or erase the driver again after a restore. "
    "Lists of allowed or blocked cards, the chargers themselves and a billing back end are not changed. "
    "Gridhop's bridge keeps card ids in each charger's frame log, until later frames replace them or it restarts."
)


class Export(Struct, kw_only=True):
    format: int = 1
    made: datetime
    id: str
    name: str
    cards: list[Holding]
    charges: list[ChargeLine]
    # By card, for the cards that no other driver has had since.
    remembered_choices: dict[str, Wish]
    opted_out: dict[str, bool]
    moves: dict[str, Transfer]


class Erased(Struct):
    id: str
    cards: list[str]
    sites: list[str]
    note: str = STILL_HELD


async def export(office: Office, operator: Operator, who: str) -> Export:
    register, records = office.file.read(), office.records
    driver = register.find(who)
    found = await ask_sites(office.sites, functools.partial(_charges_at, office, operator, driver))
    records.refresh()
    cards = register.last_held_by(driver)
    return Export(
        made=local_time(time.time(), office.zone),
        id=driver.id,
        name=driver.name,
        cards=driver.cards,
        charges=sorted((line for lines in found.values() for line in lines), key=lambda line: line.start.timestamp()),
        remembered_choices={card: wish for card, wish in records.choices.items() if card in cards},
        opted_out={card: is_out for card, is_out in records.opted_out.items() if card in cards},
        moves={card: transfer for card, transfer in records.transfers.items() if card in cards},
    )


async def erase(office: Office, operator: Operator, who: str) -> Erased:
    """Every site must agree first. The driver is struck off last, so that a broken-off erasure can be repeated."""
    driver = office.file.read().find(who)
    sites = office.sites if driver.cards else []
    try:
        await ask_sites(sites, functools.partial(_erase_at, operator, driver, dry_run=True))
    except (InputError, RunError) as error:
        raise type(error)(f"nothing has been erased: {error}") from error
    try:
        await ask_sites(sites, functools.partial(_erase_at, operator, driver))
    except (InputError, RunError) as error:
        advice = "The driver is still listed, but other sites or cards may be erased already; erase the driver again"
        raise type(error)(f"the erasure is not complete: {error}. {advice}") from error
    with office.file.change() as register:
        if (listed := register.find(driver.id)).cards != driver.cards:
            raise InputError(
                "the erasure is not complete: the driver's cards changed meanwhile; erase the driver again"
            )
        office.records.erase(register.last_held_by(listed))
        register.drivers.remove(listed)
    return Erased(driver.id, sorted({held.card for held in driver.cards}), sites)


async def _charges_at(office: Office, operator: Operator, driver: Driver, site: str) -> list[ChargeLine]:
    charges = [
        charge
        for card in sorted({held.card for held in driver.cards})
        async for charge in ended_charges(operator, site, card=card)
        if any(held.card == card and held.covers(charge.asked_s) for held in driver.cards)
    ]
    lines, month = [], None
    for charge in sorted(charges, key=lambda charge: charge.ended_s):
        if month is None or charge.ended_s >= month.to_s:  # a site's currency may have changed between months
            month = await period_at(operator, site, charge.ended_s, office.zone)
        lines.append(charge_line(site, charge, month.currency, office.zone))
    return lines


async def _erase_at(operator: Operator, driver: Driver, site: str, *, dry_run: bool = False) -> None:
    """Only for the times at which the driver held each card: its other charges are on other drivers' statements."""
    for held in driver.cards:
        command = {"do": "erase", "tag": held.card, "from_s": held.from_s, "dry_run": dry_run}
        await operator.tell_site(site, command if held.to_s is None else command | {"to_s": held.to_s})
