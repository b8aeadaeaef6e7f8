"""The rules by which a mobile device chooses another site. Boards, the simulated fleet and replays share them."""

import math

from device_firmware.request import Request

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Sequence

# A site publishes its room (the energy that it can still supply) up to each of these horizons, in slots from now.
ROOM_SLOTS = (1, 2, 3, 4, 5, 6, 8, 10, 12, 15, 18, 21, 24, 30, 36, 42, 48, 64, 96, 144, 288)
TRAVEL_PENALTY = 0.01  # added to a site's load (a fraction of its cap) for each slot of travel
MS_PER_HOUR = 3_600_000


class Neighbour:
    """A site that the device can reach by one route, with the spare power and energy that the site last announced."""

    def __init__(self, site: str, travel_ms: int, travel_wh: int) -> None:
        self.site = site
        self.travel_ms = travel_ms
        self.travel_wh = travel_wh
        self.spare_w = 0
        self.cap_w = 0
        self.fresh_until_ms = 0
        self.room_wh: Sequence[int] = ()  # up to each of ROOM_SLOTS; empty if the site takes no reservations


class Terms:
    """A site's advice to look for another site: with a load below `bid_permille`, within `max_ms` and `max_wh`."""

    def __init__(self, bid_permille: int, max_ms: int, max_wh: int) -> None:
        self.bid_permille = bid_permille
        self.max_ms = max_ms
        self.max_wh = max_wh


def choose_when_late(request: Request, neighbours: list[Neighbour], slot_ms: int) -> Neighbour | None:
    """Choose a site by the `paper` policy's move rule, for a mobile device with no power in its last slot or later.

    `neighbours` must be sorted by the cost of the route, cheapest first. Returns None if the device should stay.
    """
    if request.due_ms > slot_ms:
        return None
    for neighbour in neighbours:
        if neighbour.spare_w >= request.modes_w[0] and neighbour.travel_wh <= request.onboard_wh:
            # An exponent above 60 does not change the answer, and could overflow the board's single-precision floats.
            exponent = min(60, request.criticality * (2 - request.due_ms / slot_ms))
            return neighbour if request.remaining_wh * math.exp(exponent) > 2 * neighbour.travel_wh else None
    return None


def choose_to_ask(request: Request, neighbours: list[Neighbour], slot_ms: int, terms: Terms) -> Neighbour | None:
    """Choose the site to ask for a reservation: of the sites within `terms`, the least loaded during the stay."""
    best, lowest = None, terms.bid_permille / 1000
    for neighbour in neighbours:
        fitting_w = [mode_w for mode_w in request.modes_w if mode_w <= neighbour.cap_w]
        in_reach = neighbour.travel_ms <= terms.max_ms and neighbour.travel_wh <= min(terms.max_wh, request.onboard_wh)
        start, slot_hours = neighbour.travel_ms / slot_ms, slot_ms / MS_PER_HOUR
        if not (in_reach and fitting_w and neighbour.room_wh and start < ROOM_SLOTS[-1]):
            continue
        need_wh = request.remaining_wh + neighbour.travel_wh
        end = max(request.due_ms / slot_ms, start + max(1, need_wh / (fitting_w[-1] * slot_hours)))
        seen = min(end, ROOM_SLOTS[-1])
        room_wh = _room_until(neighbour.room_wh, seen) - _room_until(neighbour.room_wh, start)
        free_w = (room_wh / (seen - start) - need_wh / 2 / (end - start)) / slot_hours
        load = 1 - free_w / neighbour.cap_w + TRAVEL_PENALTY * start
        if load < lowest - 1e-6:
            best, lowest = neighbour, load
    return best


def _room_until(room_wh: "Sequence[int]", slot: float) -> float:
    before_slot, before_wh = 0, 0
    for at, wh in zip(ROOM_SLOTS, room_wh):
        if slot <= at:
            return before_wh + (wh - before_wh) * (slot - before_slot) / (at - before_slot)
        before_slot, before_wh = at, wh
    return before_wh
