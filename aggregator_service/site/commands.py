"""An operator's commands to a site."""

import logging

from aggregator_service.accounts import site_accounts
from aggregator_service.accounts.site_accounts import QUESTIONS, Accounts, next_page
from aggregator_service.protocol.messages import Answer, Command, RefusedError, decode
from aggregator_service.site.devices.in_lease import DevicesInLease
from aggregator_service.site.planning.quotes import Quotes
from aggregator_service.site.replanning import Replanning
from aggregator_service.site.requests.visit_log import VisitLog
from aggregator_service.storage.store import Store
from aggregator_service.supply.available import Supply

log = logging.getLogger(__name__)


class Commands:
    def __init__(
        self,
        supply: Supply,
        in_lease: DevicesInLease,
        quotes: Quotes,
        visits: VisitLog | None,
        accounts: Accounts,
        replanning: Replanning,
        store: Store,
    ) -> None:
        self._visits, self._accounts, self._replanning = visits, accounts, replanning
        self._supply, self._in_lease, self._quotes, self._store = supply, in_lease, quotes, store

    def obey(self, operator: str, payload: bytes, now_ms: int) -> Answer:
        ref = ""
        try:
            command = decode(payload, Command)
            ref = command.ref
            return self._carry_out(operator, command, now_ms)
        except RefusedError as error:
            return Answer(False, ref, str(error))

    def _carry_out(self, operator: str, command: Command, now_ms: int) -> Answer:
        if command.do in QUESTIONS:
            return self._accounts.answer(command)
        if command.do == "load":
            load = self._store.samples(command.before, site_accounts.PAGE_ROWS)
            return Answer(True, command.ref, load=[row for _, row in load], next=next_page(load))
        if command.do in ("quote", "reserve"):
            return self._quotes.answer(command, now_ms)
        if command.do in ("learn", "opt_out", "opt_in"):
            self._teach(command)
        elif command.do == "erase":
            self._erase(command)
        elif command.do == "forget":
            self._in_lease.forget(command.device, now_ms)
        elif command.do == "set_cap" and command.cap_w is None:
            raise RefusedError("missing field `cap_w`")
        else:
            self._supply.order(command.cap_w if command.do == "set_cap" else None)
        log.info(
            "%s ordered %s %s", operator, command.do, command.device or ("" if command.cap_w is None else command.cap_w)
        )
        return Answer(True, command.ref)

    def _erase(self, command: Command) -> None:
        if command.dry_run:
            self._accounts.check_erasable(command.tag, command.from_s, command.to_s)
            return
        self._accounts.erase(command.tag, command.from_s, command.to_s)
        if self._visits:
            self._visits.erase(command.tag)
        self._store.scrub()

    def _teach(self, command: Command) -> None:
        """Add imported records to what the site has learnt, or set whether the card at a device waits on a guess."""
        if self._visits is None:
            raise RefusedError("this site learns nothing: it has neither chargers nor a tariff")
        if command.do == "learn":
            self._visits.learn(command.visits)
        else:
            entry = device.entry if (device := self._in_lease.devices.get(command.device)) else None
            if entry is None or not entry.tag:
                raise RefusedError("device: it has no open request with a card")
            self._visits.set_opted_out(entry.tag, is_out=command.do == "opt_out")
            entry.odds = None
        self._replanning.ask("what the site knows of its drivers has changed")
