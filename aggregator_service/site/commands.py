"""An operator's commands to a site."""

import logging
from collections.abc import Sequence

from aggregator_service.protocol.messages import Answer, Finished, LoadSample, Order, RefusedError, decode
from aggregator_service.site.devices_in_lease import Roster
from aggregator_service.storage.store import Store
from aggregator_service.supply.available import Supply

log = logging.getLogger(__name__)

PAGE_ROWS = 1000


class Orders:
    def __init__(self, supply: Supply, roster: Roster, store: Store) -> None:
        self._supply, self._roster, self._store = supply, roster, store

    def obey(self, operator: str, payload: bytes, now_ms: int) -> Answer:
        ref = ""
        try:
            order = decode(payload, Order)
            ref = order.ref
            return self._carry_out(operator, order, now_ms)
        except RefusedError as error:
            return Answer(False, ref, str(error))

    def _carry_out(self, operator: str, order: Order, now_ms: int) -> Answer:
        if order.do == "finished":
            finished = self._store.page(Finished, order.before, PAGE_ROWS)
            return Answer(True, order.ref, finished=[row for _, row in finished], next=_next(finished))
        if order.do == "load":
            load = self._store.page(LoadSample, order.before, PAGE_ROWS)
            return Answer(True, order.ref, load=[row for _, row in load], next=_next(load))
        if order.do == "forget":
            self._roster.forget(order.device, now_ms)
        elif order.do == "set_cap" and order.cap_w is None:
            raise RefusedError("missing field `cap_w`")
        else:
            self._supply.order(order.cap_w if order.do == "set_cap" else None)
        log.info("%s ordered %s %s", operator, order.do, order.device or ("" if order.cap_w is None else order.cap_w))
        return Answer(True, order.ref)


def _next(rows: Sequence[tuple[int, object]]) -> int | None:
    return rows[-1][0] if len(rows) == PAGE_ROWS else None
