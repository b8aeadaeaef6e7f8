"""The logic that only a mobile device needs: watching the neighbouring sites, and deciding when to move and where."""

from device_firmware import fields
from device_firmware.lease import Lease
from device_firmware.move_rules import Neighbour, choose_when_late
from device_firmware.neighbours import Neighbours
from device_firmware.request import Request
from device_firmware.search import Search

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any


class Roaming:
    def __init__(self, lease: Lease, speed: int) -> None:
        self.neighbours = Neighbours()
        self._lease, self._speed = lease, speed
        self._search = Search()
        self._when_late = False  # whether the latest grant named the move rule "when_late"

    def invite(self, grant: "dict[str, Any]") -> None:
        self._when_late = grant.get("move") == "when_late"
        self._search.invite(fields.record(grant.get("terms"), "terms") if grant.get("move") == "reserve" else None)

    def hear(self, site: str, answer: "dict[str, Any]", now_ms: int) -> None:
        if answer.get("boot") == self._lease.boot:
            self._search.hear(site, answer, now_ms)

    def stop(self) -> None:
        self._when_late = False
        self._search.stop()

    def leave(self, site: str) -> int:
        """Forget the neighbours. Returns the number of the route to `site`: 1 for the cheapest, 0 for no route."""
        sites = [neighbour.site for neighbour in self.neighbours.sites]
        self.neighbours = Neighbours()
        return sites.index(site) + 1 if site in sites else 0

    def choose(self, request: Request, now_ms: int) -> Neighbour | None:
        """The site to move to now, or None to stay."""
        lease, slot_ms = self._lease, self.neighbours.slot_ms
        if lease.silence_ms(now_ms) * self._speed > slot_ms > 0:
            self._search.despair(lease.seq, request)
        if self._when_late and lease.answered:
            return choose_when_late(request, self.neighbours.fresh(now_ms), slot_ms)
        return self._search.accepted

    def next_to_ask(self, request: Request, now_ms: int) -> "tuple[str, dict[str, Any]] | None":
        """The next site to ask for a reservation and the message to send there, or None if there is nothing to ask."""
        search, neighbours = self._search, self.neighbours
        if search.terms and (to := search.next_to_ask(request, neighbours.fresh(now_ms), neighbours.slot_ms, now_ms)):
            ask = {"boot": self._lease.boot, "seq": search.seq, "request": request.as_dict()}
            ask.update({"ms": to.travel_ms, "wh": to.travel_wh, "bid_permille": search.terms.bid_permille})
            return to.site, ask
        return None
