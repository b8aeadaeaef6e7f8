"""After a restart, devices keep the modes that they have until there is a reason for a new plan."""

import math
from collections.abc import Mapping

from aggregator_service.safety.ledger import Ledger
from aggregator_service.scheduling.headroom import Headroom
from aggregator_service.scheduling.model import TOLERANCE_KW, Plan, Snapshot
from aggregator_service.settings.site_settings import SiteSettings
from aggregator_service.site.devices.device import Device


class Restart:
    def __init__(self, settings: SiteSettings, ledger: Ledger, now_ms: int) -> None:
        self._awaited = {id for id, hold in ledger.holds.items() if hold.held_w > hold.safe_w}
        self._awaited_until_ms = now_ms + settings.overdue_ms
        self._ends_ms = now_ms + settings.slot_ms / settings.speed if self._awaited else -math.inf

    def end(self) -> None:
        self._ends_ms = -math.inf

    def lapse_ms(self) -> float:
        return min(self._ends_ms, self._awaited_until_ms) if self._awaited else self._ends_ms

    def present_plan(self, site: Snapshot, devices: Mapping[str, Device], now_ms: int) -> Plan | None:
        """The modes in force, as long as they fit and, once every device is back, leave no usable power."""
        if now_ms >= self._ends_ms:
            return None
        self._awaited = self._awaited - devices.keys() if now_ms < self._awaited_until_ms else set()
        plan, room = {}, Headroom(site)
        for request in site.requests:
            plan[request.id] = kw = devices[request.id].granted_w / 1000
            if kw and (kw not in request.modes_kw or kw > room.for_kw(request.wiring) + TOLERANCE_KW):
                self.end()
            room.take(request.wiring, kw)
        for request in () if self._awaited else site.requests:
            added_kw = min((kw - plan[request.id] for kw in request.modes_kw if kw > plan[request.id]), default=None)
            if added_kw is not None and added_kw <= room.for_kw(request.wiring) + TOLERANCE_KW:
                self.end()
        return plan if now_ms < self._ends_ms else None
