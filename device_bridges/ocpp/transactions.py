"""Matches a charger's transaction messages to its charges, so that no charge gets the card or energy of another.

A charge whose start or stop was missed is recorded as incomplete, with the energy that is known to be its own.
"""

import logging
from collections.abc import Mapping

from device_bridges.ocpp.calls import OWN_TAG
from device_bridges.ocpp.charger_clock import Moment
from device_bridges.ocpp.charges import LAST_READING_S, Charge
from device_bridges.ocpp.connector import Connector
from device_bridges.ocpp.endings import Ending, ending
from device_bridges.ocpp.evidence import LAG_MS
from device_bridges.ocpp.frames import whole
from device_bridges.ocpp.readings import Reading
from device_bridges.ocpp.station import Station
from device_bridges.ocpp.statuses import IN_USE

log = logging.getLogger(__name__)

STOP_WAIT_MS = 120_000  # for the stop of a car that has left, while the charger is online and has nothing queued
START_WAIT_MS = 15_000  # for the start of a car that the status shows in a transaction
UNSEEN_S = 90  # a car without a transaction may have been swapped for another in this time

Found = tuple[Connector, Charge]


class Transactions:
    def __init__(self, station: Station, connectors: Mapping[int, Connector]) -> None:
        self._station, self._connectors = station, connectors
        self.caught_up_ms = 0  # when the charger last connected, or sent a queued message

    def review(self, connector: Connector, now_ms: int) -> None:
        """Make the connector's charge agree with the evidence, where no message has done so."""
        state, charge, is_online = connector.state, connector.state.charges.open, self._station.lost_ms is None
        if charge and charge.awaits_start:
            now_s = self._station.memory.clock.date_s(now_ms)
            is_unseen = charge.is_restored or now_s - charge.seen_s > UNSEEN_S + connector.agent.report_ms / 1000
            if is_unseen or not state.is_plugged:
                self._abandon(connector, now_ms)
            elif is_online:
                charge.seen_s = now_s
        if not (is_online and state.charges.has_room):
            return
        if state.charges.running:
            self._end_if_forgotten(connector, now_ms)
        elif state.is_plugged and self._has_hidden_transaction(connector, now_ms):
            self.adopt(connector, "", self._station.memory.clock.date_s(now_ms), now_ms)
            if charge := state.charges.open:
                charge.allowed = self._station.starts_freely or bool(charge.tag)
        elif connector.modes.is_switched and connector.switch.has_waiting_car() and connector.switch.may_start(now_ms):
            self._open_before_start(connector, now_ms)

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

    def begin(
        self,
        connector: Connector,
        transaction: str | None,
        tag: str,
        register_wh: float | None,
        at: Moment,
        now_ms: int,
    ) -> Charge:
        """Take in a start, which opens a charge or continues one. With None for `transaction`, it gets an id."""
        charges, number = connector.state.charges, self._station.memory.next_number()
        transaction, charge = str(number) if transaction is None else transaction, charges.open
        if charge and charge.awaits_start and (tag in (OWN_TAG, charge.tag or OWN_TAG) or not charge.interruptions):
            charge.resume(transaction, register_wh, at)
        elif charge and self._is_late_start(connector, charge, tag, register_wh):
            if charge.missed_start:
                charge.go_back_to(Charge("", "", 0))
                charge.count(register_wh, at)
            charge.transaction, charge.missed_start = transaction, False
        else:
            is_stopped = bool(charge and charge.awaits_start and charge.cancelled and connector.evidence.has_stayed)
            register_wh = charges.first_register_wh(register_wh)
            charge = self._open(connector, number, transaction, at.date_s, now_ms)
            charge.cancelled = is_stopped
            charge.count(register_wh, at)
        connector.evidence.transaction_began(at.date_s, now_ms)
        connector.save(now_ms)
        return charge

    def adopt(self, connector: Connector, transaction: str, at_s: float, now_ms: int) -> Charge:
        """Take in a transaction whose start was missed. It may still have a limit that the bridge has forgotten."""
        charge = connector.state.charges.open
        if charge and charge.awaits_start and (connector.switch.has_asked_start or not charge.interruptions):
            charge.resume(transaction, None, Moment(at_s))
            charge.missed_start |= not charge.interruptions
        else:
            log.warning("%s: the start of a charge was missed, so it is recorded as incomplete", connector.device)
            charge = self._open(connector, self._station.memory.next_number(), transaction, at_s, now_ms)
            charge.missed_start = True
        charge.is_named = bool(transaction)
        connector.evidence.transaction_began(at_s, now_ms)
        if transaction or not self._station.state.has_whole_limit:
            connector.distrust_limit(now_ms)
        connector.save(now_ms)
        return charge

    def end(self, found: Found, register_wh: float | None, reason: str, at: Moment, now_ms: int) -> None:
        connector, charge = found
        if charge.awaits_start or (charge.ended_s is not None and not charge.missed_end):  # it has been sent again
            return
        charge.stop(register_wh, at)
        is_open = charge is connector.state.charges.open
        outcome = ending(connector, charge, reason, at.date_s, now_ms) if is_open else "left"
        self._close(connector, charge, outcome, at.date_s, now_ms)

    def stopped_by(self, transaction: str, register_wh: float | None, at_s: float, now_ms: int) -> Found | None:
        """The charge that a stop of OCPP 1.6 ends, if the bridge does not know its transaction.

        A charge that began offline may stop under id -1 or 0, or under an id of the charger's own.
        """
        open_ = [
            (connector, charge)
            for connector in self._connectors.values()
            if (charge := connector.state.charges.running) and charge.started_s <= at_s + 2
        ]
        found = min(open_, key=lambda pair: abs((register_wh or 0) - (pair[1].register_wh or 0)), default=None)
        if found and self._may_have(found[1], transaction):
            doubt = found[0].doubt
            if doubt is None or doubt.fits(register_wh, at_s):
                return found
        connector = self.nearest(register_wh)
        if connector is None or register_wh in (None, connector.state.charges.last_register_wh):
            return None
        charge = connector.state.charges.running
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
                charge.count(reading.register_wh, at, is_aside=reading.is_aside)
                if charge.counted and not was_counted:  # or after a restart its energy would be estimated from nothing
                    connector.save(now_ms, urgent=False)
            if transaction and not charge.awaits_start:
                connector.evidence.hear_of_transaction(at.date_s, now_ms)
        elif charge and (
            charge.missed_end or (charges.open is None and at.date_s <= (charge.ended_s or 0) + LAST_READING_S)
        ):
            charge.count(reading.register_wh, at, is_aside=reading.is_aside)
            connector.save(now_ms)
        if charge is charges.open or charges.running is None or not transaction:  # not that of an earlier car
            connector.hear_reading(reading, at.date_s, now_ms)

    def _named(
        self, connector: Connector, transaction: str, reading: Reading, at_s: float, now_ms: int
    ) -> Charge | None:
        charges, found = connector.state.charges, self.find(transaction)
        if found and found[0] is connector:
            return found[1]
        charge = charges.running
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
        is_comparable = reading.register_wh is not None and not reading.is_aside
        is_misfit = doubt and is_comparable and not doubt.fits(reading.register_wh, at_s)
        if doubt and is_misfit and connector.state.is_plugged and doubt.is_hopeless(now_ms):
            charge.transaction = ""  # the charger may yet name it, and it then belongs to the new charge
            return self.adopt(connector, "", at_s, now_ms)
        return charge if at_s >= charge.started_s - 2 else None

    def _may_have(self, charge: Charge, transaction: str) -> bool:
        """Whether a transaction id that the bridge does not know can be the charger's own name for this charge."""
        is_issued_later = self._station.memory.is_later(whole(transaction) or 0, than=whole(charge.id[1:]) or 0)
        return not transaction or not (charge.is_named or is_issued_later)

    def _is_late_start(self, connector: Connector, charge: Charge, tag: str, register_wh: float | None) -> bool:
        """Whether a start is that of the open charge, which the bridge has taken up without it."""
        if charge.transaction or charge.awaits_start or connector.doubt or not connector.evidence.has_stayed:
            return False
        if charge.missed_start:
            return register_wh is not None and register_wh <= (charge.first_register_wh or register_wh)
        return bool(charge.interruptions) and tag in (OWN_TAG, charge.tag)

    def _has_hidden_transaction(self, connector: Connector, now_ms: int) -> bool:
        """Whether a car draws, or waits for a limit, with no transaction that the bridge knows of."""
        evidence, statuses = connector.evidence, connector.evidence.statuses
        quiet_ms = now_ms - max(self.caught_up_ms, statuses.changed_ms, evidence.ended_ms)
        if evidence.shows_draw(now_ms):
            return quiet_ms >= LAG_MS
        is_held = statuses.name in IN_USE or self._station.state.has_whole_limit
        is_wanted = self._station.starts_freely and not (connector.state.is_done or statuses.is_stale)
        return is_held and is_wanted and quiet_ms >= START_WAIT_MS

    def _open_before_start(self, connector: Connector, now_ms: int) -> None:
        """A car that would start at the full current needs its grant first, and so a charge to ask with."""
        now_s = self._station.memory.clock.date_s(now_ms)
        charge = self._open(connector, self._station.memory.next_number(), "", now_s, now_ms)
        charge.awaits_start, charge.seen_s = True, now_s
        connector.state.starts_itself = connector.state.starts_itself or False
        connector.save(now_ms)

    def _end_if_forgotten(self, connector: Connector, now_ms: int) -> None:
        """End a charge whose car has left, and whose stop would have come by now."""
        charge, statuses = connector.state.charges.open, connector.evidence.statuses
        if charge and statuses.name == "Available" and not connector.evidence.is_drawing:
            quiet_ms = now_ms - max(self.caught_up_ms, statuses.changed_ms, connector.evidence.named_ms)
            if quiet_ms >= (STOP_WAIT_MS if charge.transaction else LAG_MS):
                self._abandon(connector, now_ms)

    def _open(self, connector: Connector, number: int, transaction: str, at_s: float, now_ms: int) -> Charge:
        charges = connector.state.charges
        charges.check_backlog()
        self._abandon(connector, now_ms)
        charges.open = Charge(f"c{number}", transaction, at_s, top_w=connector.modes.full_w * self._station.speed)
        return charges.open

    def _abandon(self, connector: Connector, now_ms: int) -> None:
        """End the open charge, if any, without a stop. It keeps only the energy that is known to be its own."""
        if (charge := connector.state.charges.open) is None:
            return
        if not charge.awaits_start:
            log.warning("%s: the end of a charge was missed, so it is recorded as incomplete", connector.device)
            if connector.doubt:
                charge.go_back_to(connector.doubt.known)
        charge.missed_end = charge.is_restored or not charge.awaits_start
        self._close(connector, charge, "left", charge.read_s, now_ms)

    def _close(self, connector: Connector, charge: Charge, outcome: Ending, at_s: float, now_ms: int) -> None:
        state, now_s = connector.state, self._station.memory.clock.date_s(now_ms)
        if charge is state.charges.running:
            state.charges.note_stopped(charge.transaction)
            connector.evidence.transaction_ended(now_ms, car_stays=outcome != "left")
            connector.doubt, state.is_done = None, outcome == "done"
            if not charge.transaction:  # what a charger does without a transaction says nothing of its limits
                state.limit.disobeys = ""
        if outcome == "interrupted":
            charge.interrupt(now_s)
        else:
            state.charges.end(charge, at_s, now_s)
        connector.save(now_ms)
