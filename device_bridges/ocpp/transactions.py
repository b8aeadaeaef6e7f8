"""Matches a charger's transaction messages to its charges, so that no charge gets the card or energy of another.

A charge whose start or stop was missed is recorded as incomplete, with the energy that is known to be its own.
"""

import logging
from collections.abc import Mapping

from device_bridges.ocpp.charger_clock import OLD_S, Moment
from device_bridges.ocpp.charges import LAST_READING_S, Charge
from device_bridges.ocpp.connector import GONE, Connector
from device_bridges.ocpp.frames import whole
from device_bridges.ocpp.readings import Reading
from device_bridges.ocpp.station import Station

log = logging.getLogger(__name__)

STOP_WAIT_MS = 120_000  # for the stop of a car that has left, while the charger is online and has nothing queued

Found = tuple[Connector, Charge]


class Transactions:
    def __init__(self, station: Station, connectors: Mapping[int, Connector]) -> None:
        self._station, self._connectors = station, connectors
        self.caught_up_ms = 0  # when the charger last connected, or sent a queued message

    def find(self, transaction: str) -> Found | None:
        """The charge of a transaction that the charger has named."""
        for connector in self._connectors.values():
            if charge := connector.state.charges.named(transaction):
                charge.is_named, charge.is_restored = True, False
                if charge is connector.state.charges.open:
                    connector.doubt = None
                return connector, charge
        return None

    def nearest(self, register_wh: float | None) -> Connector | None:
        """The connector that a stop most likely comes from, if the stop names none."""
        return min(
            self._connectors.values(),
            key=lambda connector: abs((register_wh or 0) - (connector.state.charges.last_register_wh or 0)),
            default=None,
        )

    def begin(self, connector: Connector, transaction: str | None, at_s: float, now_ms: int, key: str = "") -> Charge:
        """Open a charge. With None for `transaction`, the bridge gives it an id."""
        charges, number = connector.state.charges, self._station.memory.next_number()
        charges.check_backlog()
        self._abandon(connector, now_ms)
        charge = Charge(f"c{number}", str(number) if transaction is None else transaction, at_s)
        charges.begin(charge, key)
        if connector.status in GONE and self.is_current(connector, at_s, now_ms):
            connector.hear_status("Preparing", at_s, now_ms)
        connector.save(now_ms)
        return charge

    def adopt(self, connector: Connector, transaction: str, at_s: float, now_ms: int) -> Charge:
        """Open a charge whose start was missed. It may still have a limit that the bridge has forgotten."""
        log.warning("%s: the start of a charge was missed, so it is recorded as incomplete", connector.device)
        charge = self.begin(connector, transaction, at_s, now_ms)
        charge.missed_start, charge.is_named = True, bool(transaction)
        connector.distrust_limit(now_ms)
        return charge

    def end(self, connector: Connector, charge: Charge, register_wh: float | None, at: Moment, now_ms: int) -> None:
        if charge.ended_s is not None and not charge.missed_end:  # the stop has been sent again
            return
        charge.stop(register_wh, at)
        self._close(connector, charge, at.date_s, now_ms)

    def stopped_by(self, transaction: str, register_wh: float | None, at_s: float, now_ms: int) -> Found | None:
        """The charge that a stop of OCPP 1.6 ends, if the bridge does not know its transaction.

        A charge that began offline may stop under id -1 or 0, or under an id of the charger's own.
        """
        open_ = [
            (connector, charge)
            for connector in self._connectors.values()
            if (charge := connector.state.charges.open) and charge.started_s <= at_s + 2
        ]
        found = min(open_, key=lambda pair: abs((register_wh or 0) - (pair[1].register_wh or 0)), default=None)
        if found and self._may_have(found[1], transaction):
            doubt = found[0].doubt
            if doubt is None or doubt.fits(register_wh, at_s):
                return found
        connector = self.nearest(register_wh)
        if connector is None or register_wh in (None, connector.state.charges.last_register_wh):
            return None
        charge = connector.state.charges.open
        if charge and not (connector.doubt and charge.started_s <= at_s + 2):
            log.warning("%s: ignored the stop of an unknown charge, at %s Wh", connector.device, register_wh)
            return None
        return connector, self.adopt(connector, transaction, at_s, now_ms)

    def take(self, connector: Connector, transaction: str, reading: Reading, at: Moment, now_ms: int) -> None:
        """Give a reading to its charge. `transaction` is empty if the charger has named none."""
        if transaction:
            charge = self._named(connector, transaction, reading, at.date_s, now_ms)
        else:
            charge = self._unnamed(connector, reading, at.date_s, now_ms)
        charges = connector.state.charges
        if charge and charge is charges.open:
            if transaction or connector.doubt is None or connector.doubt.fits(reading.register_wh, at.date_s):
                was_counted = charge.counted
                charge.count(reading.register_wh, at)
                if charge.counted and not was_counted:  # or after a restart its energy would be estimated from nothing
                    connector.save(now_ms, urgent=False)
            connector.hear_reading(reading, at.date_s, now_ms)
        elif charge and (
            charge.missed_end or (charges.open is None and at.date_s <= (charge.ended_s or 0) + LAST_READING_S)
        ):
            charge.count(reading.register_wh, at)
            connector.save(now_ms)

    def end_forgotten(self, now_ms: int) -> None:
        """End each charge whose car has left, and whose stop would have come by now."""
        for connector in self._connectors.values():
            is_left = connector.state.charges.open and connector.status == "Available"
            if is_left and now_ms - max(self.caught_up_ms, connector.quiet_since_ms) >= STOP_WAIT_MS:
                self._abandon(connector, now_ms)

    def is_current(self, connector: Connector, at_s: float, now_ms: int) -> bool:
        """Whether a message describes the connector as it is now.

        After an outage a charger sends its current status first, and the queued messages that follow must not undo it.
        """
        is_queued = self._station.memory.clock.date_s(now_ms) - at_s > OLD_S
        return not is_queued and (at_s > connector.status_s or connector.status not in GONE)

    def _named(
        self, connector: Connector, transaction: str, reading: Reading, at_s: float, now_ms: int
    ) -> Charge | None:
        charges, found = connector.state.charges, self.find(transaction)
        if found and found[0] is connector:
            return found[1]
        charge = charges.open
        if transaction in charges.stopped or (charge and at_s < charge.started_s - 2):
            return None
        may_have = charge and self._station.version == "1.6" and self._may_have(charge, transaction)
        if charge and may_have and (connector.doubt is None or connector.doubt.fits(reading.register_wh, at_s)):
            charge.transaction, charge.is_named = transaction, True  # the charger uses an id of its own
            connector.save(now_ms)
            return charge
        return self.adopt(connector, transaction, at_s, now_ms)

    def _unnamed(self, connector: Connector, reading: Reading, at_s: float, now_ms: int) -> Charge | None:
        charges, doubt = connector.state.charges, connector.doubt
        if (charge := charges.open) is None:
            return next((last for last in charges.ended[-1:] if not last.missed_end), None)
        is_misfit = doubt and reading.register_wh is not None and not doubt.fits(reading.register_wh, at_s)
        if doubt and is_misfit and doubt.is_hopeless(now_ms):
            charge.transaction = ""  # the charger may yet name it, and it then belongs to the new charge
            return self.adopt(connector, "", at_s, now_ms)
        return charge if at_s >= charge.started_s - 2 else None

    def _may_have(self, charge: Charge, transaction: str) -> bool:
        """Whether a transaction id that the bridge does not know can be the charger's own name for this charge."""
        is_issued_later = self._station.memory.is_later(whole(transaction) or 0, than=whole(charge.id[1:]) or 0)
        return not transaction or not (charge.is_named or is_issued_later)

    def _abandon(self, connector: Connector, now_ms: int) -> None:
        """End the open charge, if any, without its stop. It keeps only the energy that is known to be its own."""
        if charge := connector.state.charges.open:
            log.warning("%s: the end of a charge was missed, so it is recorded as incomplete", connector.device)
            if connector.doubt:
                charge.go_back_to(connector.doubt.known)
            charge.missed_end = True
            self._close(connector, charge, charge.read_s, now_ms)

    def _close(self, connector: Connector, charge: Charge, at_s: float, now_ms: int) -> None:
        if charge is connector.state.charges.open:
            connector.limit.end()
            connector.doubt = None
        connector.state.charges.end(charge, at_s, self._station.memory.clock.date_s(now_ms))
        connector.save(now_ms)
