"""A device's fixed properties, such as its id, first site and safe mode, which apply to all of its requests."""

from device_firmware import fields

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

MAX_SETTLE_MS = 600_000
MAX_DWELL_MS = 86_400_000


class Profile:
    def __init__(self, data: "dict[str, Any]") -> None:
        self.device = fields.identifier(data, "device")
        self.site = fields.identifier(data, "site")  # the site where the device starts
        self.metered = fields.flag(data, "metered")
        self.speed = fields.whole(data, "speed", 1, 100_000, 1)  # demos run energy and deadlines faster than leases
        self.waits_for_plug = fields.flag(data, "waits_for_plug")  # a trip ends by `arrive()`, not by timer
        self.safe_w = fields.whole(data, "safe_w", 0, fields.MAX_POWER_W, 0)
        self.defaults = fields.record(data.get("defaults", {}), "defaults")  # for fields that a request omits
        stated = {
            "name": fields.text(data, "name", 80, ""),
            "kind": fields.identifier(data, "kind", "other"),
            "safe_w": self.safe_w,
            "settle_ms": fields.whole(data, "settle_ms", 0, MAX_SETTLE_MS, 0),
            "ramp_ms": fields.whole(data, "ramp_ms", 0, MAX_SETTLE_MS, 0),
            "min_on_ms": fields.whole(data, "min_on_ms", 0, MAX_DWELL_MS, 0),
            "min_off_ms": fields.whole(data, "min_off_ms", 0, MAX_DWELL_MS, 0),
        }
        self.reported: dict[str, Any] = {key: value for key, value in stated.items() if value}
