"""The record of each request that has ended: the site's own, or one that its device sends."""

from aggregator_service.accounts.charges import Charges
from aggregator_service.protocol.messages import Closed, Finished
from aggregator_service.site.requests.open_request import OpenRequest
from aggregator_service.storage.store import Store
from aggregator_service.storage.wall_clock import WallClock

REMEMBERED = 16  # ids of each device's own records are kept, to recognise a record that is sent again


class ClosedRequests:
    def __init__(self, charges: Charges, store: Store, clock: WallClock) -> None:
        self._charges, self._store, self._clock = charges, store, clock
        self._recorded = store.read("recorded", list[str])

    def add_open(self, device: str, entry: OpenRequest, outcome: str, now_ms: int) -> None:
        request, date_s = entry.request, self._clock.date_s
        drawn_wh, lacking_wh = (
            request.energy_wh - request.remaining_wh,
            request.remaining_wh * (not entry.assumed_energy),
        )
        self._charges.close(
            Finished(
                device=device,
                name=entry.name,
                request=request.id,
                outcome="finished" if entry.assumed_energy and outcome == "cancelled" else outcome,
                energy_wh=drawn_wh + lacking_wh,
                delivered_wh=max(0, drawn_wh - entry.delivered_before_wh),
                remaining_wh=lacking_wh,
                asked_s=date_s(entry.asked_ms),
                deadline_s=date_s(now_ms if entry.assumed_deadline else entry.deadline_ms),
                ended_s=date_s(now_ms),
                tag=entry.tag,
            )
        )

    def add_own(self, device: str, name: str, closed: Closed) -> bool:
        """Store a device's own record before the grant that acknowledges it goes out. Returns whether it is new."""
        if closed.id in (recorded := self._recorded.get(device, [])):
            self._charges.drop_repeated(device, closed.id)
            return False
        self._recorded[device] = [*recorded, closed.id][-REMEMBERED:]
        self._store.put("recorded", device, self._recorded[device])
        energy_wh = closed.energy_wh or closed.delivered_wh
        return self._charges.close(
            Finished(
                device=device,
                name=name,
                request=closed.id,
                outcome="finished" if closed.delivered_wh >= energy_wh else "cancelled",
                energy_wh=energy_wh,
                delivered_wh=closed.delivered_wh,
                remaining_wh=max(0, energy_wh - closed.delivered_wh),
                asked_s=closed.asked_s,
                deadline_s=closed.deadline_s or closed.ended_s,
                ended_s=closed.ended_s,
                tag=closed.tag,
            ),
            closed,
        )
