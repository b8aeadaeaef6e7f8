"""What a site has seen of each tag's visits, for requests that state no energy or no deadline."""

from msgspec import Struct

from aggregator_service.scheduling.cost_forecast import MAX_DRIVERS
from aggregator_service.storage.store import Store

KEPT_VISITS = 20
LIKE_VISITS = 8  # a habit is taken from this many of the latest visits at the same time of day
FEWEST_VISITS = 4
LIKE_S = 3 * 3600  # two arrivals are at the same time of day if they are closer than this
STAY_SHARE = 0.85  # the car should be ready after this share of the shortest of those stays
DAY_S = 86_400


class Visit(Struct, frozen=True, array_like=True):
    asked_s: float
    stayed_s: float
    taken_wh: int


class Habit(Struct, frozen=True):
    ready_s: float  # the car should be ready this long after its arrival
    energy_wh: int


class Habits:
    def __init__(self, store: Store) -> None:
        self._store = store
        stored = store.read("visits", list[Visit])
        self._visits = dict(sorted(stored.items(), key=lambda item: item[1][-1].asked_s))  # the longest unseen first

    def note(self, tag: str, visit: Visit) -> None:
        self._visits[tag] = [*self._visits.pop(tag, ()), visit][-KEPT_VISITS:]
        self._store.put("visits", tag, self._visits[tag], urgent=False)
        if len(self._visits) > MAX_DRIVERS:
            del self._visits[oldest := next(iter(self._visits))]
            self._store.put("visits", oldest, None, urgent=False)

    def of(self, tag: str, asked_s: float) -> Habit | None:
        """The card's habit at this time of day. To err on the driver's side: the shortest stay, the most energy."""
        visits = self._visits.get(tag, ())
        like = [v for v in visits if abs((v.asked_s - asked_s + DAY_S / 2) % DAY_S - DAY_S / 2) < LIKE_S][-LIKE_VISITS:]
        if len(like) < FEWEST_VISITS:
            return None
        return Habit(STAY_SHARE * min(visit.stayed_s for visit in like), max(visit.taken_wh for visit in like))
