"""A mobile device's table of up to 16 neighbouring sites, with the route to each site and its latest status."""

from array import array

from device_firmware import fields
from device_firmware.move_rules import ROOM_SLOTS, Neighbour

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

MAX_ROUTES = 16
MAX_ROOM_WH = 2**62


class Neighbours:
    def __init__(self) -> None:
        self.slot_ms = 0  # 0 until the site's routes have been received
        self.sites: list[Neighbour] = []

    def learn_routes(self, message: "dict[str, Any]") -> None:
        slot_ms = fields.whole(message, "slot_ms", 1, fields.MAX_TIME_MS)
        known = {watched.site: watched for watched in self.sites}
        sites = []
        for item in fields.items(message, "routes", 0, MAX_ROUTES):
            route = fields.record(item, "routes")
            site = fields.identifier(route, "to")
            watched = known.get(site) or Neighbour(site, 0, 0)
            watched.travel_ms = fields.whole(route, "ms", 0, fields.MAX_TIME_MS)
            watched.travel_wh = fields.whole(route, "wh", 0, fields.MAX_ENERGY_WH)
            sites.append(watched)
        self.slot_ms, self.sites = slot_ms, sites

    def learn_status(self, site: str, status: "dict[str, Any]", now_ms: int) -> None:
        for watched in self.sites:
            if watched.site != site:
                continue
            if not fields.flag(status, "online"):
                watched.fresh_until_ms = 0
                return
            ttl_ms = fields.whole(status, "ttl_ms", 0, fields.MAX_TIME_MS)
            watched.spare_w = fields.whole(status, "spare_w", 0, fields.MAX_POWER_W)
            watched.cap_w = fields.whole(status, "cap_w", 0, fields.MAX_POWER_W, 0)
            room_wh = fields.items(status, "room_wh", 0, len(ROOM_SLOTS))
            for wh in room_wh:
                fields.checked_whole(wh, "room_wh", -MAX_ROOM_WH, MAX_ROOM_WH)
            _keep_room(watched, room_wh)
            watched.fresh_until_ms = now_ms + ttl_ms

    def fresh(self, now_ms: int) -> list[Neighbour]:
        return [watched for watched in self.sites if now_ms < watched.fresh_until_ms]


def _keep_room(watched: Neighbour, room_wh: list[int]) -> None:
    """Store `room_wh`, if possible by overwriting a 32-bit array: replacing long-lived lists fragments the heap."""
    if any(abs(wh) >= 2**29 for wh in room_wh):
        watched.room_wh = room_wh
    elif isinstance(watched.room_wh, array) and len(watched.room_wh) == len(room_wh):
        watched.room_wh[:] = array("i", room_wh)
    else:
        watched.room_wh = array("i", room_wh)
