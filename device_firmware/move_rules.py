"""The device's own decision to move. The board, the simulated fleet and offline replay all call these."""

import math

from device_firmware.request import Request


class Neighbour:
    """A site that one route leads to, and the room that it last announced."""

    def __init__(self, site: str, travel_ms: int, travel_wh: int) -> None:
        self.site = site
        self.travel_ms = travel_ms
        self.travel_wh = travel_wh
        self.spare_w = 0


def choose_when_late(request: Request, neighbours: list[Neighbour], slot_ms: int) -> Neighbour | None:
    """The paper's rule, for a mobile device that got nothing. `neighbours` come cheapest first."""
    if request.due_ms > slot_ms:
        return None
    for neighbour in neighbours:
        if neighbour.spare_w >= request.modes_w[0] and neighbour.travel_wh <= request.onboard_wh:
            # Past 60 the answer no longer changes, and the board's single floats would overflow.
            exponent = min(60, request.criticality * (2 - request.due_ms / slot_ms))
            return neighbour if request.remaining_wh * math.exp(exponent) > 2 * neighbour.travel_wh else None
    return None
