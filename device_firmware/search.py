"""A mobile device's search for a reservation: ask the best site, and after a refusal or a timeout the next best."""

from device_firmware import fields
from device_firmware.move_rules import Neighbour, Terms, choose_to_ask
from device_firmware.request import Request

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

ANSWER_MS = 3000
ROOMY_PERMILLE = 1000


class Search:
    def __init__(self) -> None:
        self.seq = 0
        self._number = -1
        self._tried: list[str] = []
        self.stop()

    def stop(self) -> None:
        self.terms: Terms | None = None
        self.accepted: Neighbour | None = None
        self._asked: Neighbour | None = None
        self._until_ms = 0

    def invite(self, terms: "dict[str, Any] | None") -> None:
        """Take the search terms from a grant. None ends the search, but the answer to a pending ask still counts."""
        if terms is None:
            self.terms = None
            return
        number, bid, ms, wh = [
            fields.whole(terms, k, 0, fields.MAX_TIME_MS) for k in ("number", "bid_permille", "ms", "wh")
        ]
        self.terms = Terms(bid, ms, wh)
        if number != self._number:
            self._number, self._tried = number, []

    def despair(self, report_seq: int, request: Request) -> None:
        """Search without terms from the current site, which has stopped answering: any site with room will do.

        Each new report starts a new round, in which every neighbour may be asked again.
        """
        terms = {"bid_permille": ROOMY_PERMILLE, "ms": fields.MAX_TIME_MS, "wh": request.remaining_wh // 2}
        terms["number"] = fields.MAX_TIME_MS - report_seq  # counts down, to avoid the site's own round numbers
        self.invite(terms)

    def next_to_ask(self, request: Request, fresh: list[Neighbour], slot_ms: int, now_ms: int) -> Neighbour | None:
        if self.terms is None or (self._asked and now_ms < self._until_ms):
            return None
        self._asked = choose_to_ask(request, [n for n in fresh if n.site not in self._tried], slot_ms, self.terms)
        if self._asked:
            self._tried.append(self._asked.site)
            self.seq, self._until_ms = self.seq + 1, now_ms + ANSWER_MS
        return self._asked

    def hear(self, site: str, answer: "dict[str, Any]", now_ms: int) -> None:
        asked = self._asked
        if asked and asked.site == site and answer.get("seq") == self.seq and now_ms < self._until_ms:
            self.accepted = asked if fields.flag(answer, "accepted") else None
            self._asked = None
