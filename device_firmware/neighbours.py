"""What a mobile device knows of the sites within reach: a fixed few numbers for each of at most 16."""

from device_firmware import fields
from device_firmware.move_rules import Neighbour

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

MAX_ROUTES = 16


class _Watched(Neighbour):
    serial: int | None = None
    fresh_until_ms = 0


class Neighbours:
    def __init__(self) -> None:
        self.slot_ms = 0  # 0 until the site's routes have come
        self.sites: list[_Watched] = []

    def learn_routes(self, message: "dict[str, Any]") -> None:
        slot_ms = fields.whole(message, "slot_ms", 1, fields.MAX_TIME_MS)
        known = {watched.site: watched for watched in self.sites}
        sites = []
        for item in fields.items(message, "routes", 0, MAX_ROUTES):
            route = fields.record(item, "routes")
            site = fields.identifier(route, "to")
            watched = known.get(site) or _Watched(site, 0, 0)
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
            serial = fields.whole(status, "serial", 0, fields.MAX_TIME_MS)
            ttl_ms = fields.whole(status, "ttl_ms", 0, fields.MAX_TIME_MS)
            watched.spare_w = fields.whole(status, "spare_w", 0, fields.MAX_POWER_W)
            # A retained status may be of any age, and umqtt hides the flag: only a change shows that the site lives.
            if watched.serial is not None and serial != watched.serial:
                watched.fresh_until_ms = now_ms + ttl_ms
            watched.serial = serial

    def distrust(self) -> None:
        """After a reconnection the first status of each site is a retained one again."""
        for watched in self.sites:
            watched.serial = None

    def fresh(self, now_ms: int) -> list[Neighbour]:
        return [watched for watched in self.sites if now_ms < watched.fresh_until_ms]
