"""An operator's commands to a site."""

import logging
from collections.abc import Sequence

from aggregator_service.protocol.messages import Answer, Command, Finished, LoadSample, RefusedError, decode
from aggregator_service.site.devices.in_lease import DevicesInLease
from aggregator_service.site.planning.quotes import Quotes
from aggregator_service.storage.store import Store
from aggregator_service.supply.available import Supply

log = logging.getLogger(__name__)

PAGE_ROWS = 1000


class Commands:
    def __init__(self, supply: Supply, in_lease: DevicesInLease, quotes: Quotes, store: Store) -> None:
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
        if command.do == "finished":
            finished = self._store.page(Finished, command.before, PAGE_ROWS)
            return Answer(True, command.ref, finished=[row for _, row in finished], next=_next(finished))
        if command.do == "load":
            load = self._store.page(LoadSample, command.before, PAGE_ROWS)
            return Answer(True, command.ref, load=[row for _, row in load], next=_next(load))
        if command.do in ("quote", "reserve"):
            return self._quotes.answer(command, now_ms)
        if command.do == "forget":
            self._in_lease.forget(command.device, now_ms)
        elif command.do == "set_cap" and command.cap_w is None:
            raise RefusedError("missing field `cap_w`")
        else:
            self._supply.order(command.cap_w if command.do == "set_cap" else None)
        log.info(
            "%s ordered %s %s", operator, command.do, command.device or ("" if command.cap_w is None else command.cap_w)
        )
        return Answer(True, command.ref)


def _next(rows: Sequence[tuple[int, object]]) -> int | None:
    return rows[-1][0] if len(rows) == PAGE_ROWS else None
