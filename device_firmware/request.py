"""A device's request for energy, and its progress. The same fields are reported, saved and carried to another site."""

from device_firmware import fields

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

MAX_MODES = 64


class Request:
    def __init__(self, data: "dict[str, Any]") -> None:
        self.id = fields.identifier(data, "id")
        self.energy_wh = fields.whole(data, "energy_wh", 1, fields.MAX_ENERGY_WH)
        self.remaining_wh = fields.whole(data, "remaining_wh", 0, fields.MAX_ENERGY_WH, self.energy_wh)
        self.due_ms = fields.whole(data, "due_ms", -fields.MAX_TIME_MS, fields.MAX_TIME_MS)
        modes_w = fields.items(data, "modes_w", 1, MAX_MODES)
        self.modes_w = sorted([fields.checked_whole(mode_w, "modes_w", 1, fields.MAX_POWER_W) for mode_w in modes_w])
        self.criticality = fields.number(data, "criticality", 0, 100, 1.8)
        self.mobile = fields.flag(data, "mobile")
        self.onboard_wh = fields.whole(data, "onboard_wh", 0, fields.MAX_ENERGY_WH, 0)
        self.interruptible = fields.flag(data, "interruptible", True)
        self.at_once = fields.flag(data, "at_once")
        self.tag = fields.text(data, "tag", 64, "")

    def deliver(self, energy_wh: int) -> None:
        energy_wh = min(energy_wh, self.remaining_wh)
        self.remaining_wh -= energy_wh
        self.onboard_wh = min(self.onboard_wh + energy_wh, fields.MAX_ENERGY_WH)

    def spend(self, trip_wh: int) -> None:
        self.remaining_wh += trip_wh
        self.onboard_wh -= trip_wh

    def as_dict(self) -> "dict[str, Any]":
        data = {
            "id": self.id,
            "energy_wh": self.energy_wh,
            "remaining_wh": self.remaining_wh,
            "due_ms": self.due_ms,
            "modes_w": self.modes_w,
            "criticality": self.criticality,
            "mobile": self.mobile,
            "onboard_wh": self.onboard_wh,
            "interruptible": self.interruptible,
        }
        if self.at_once:
            data["at_once"] = True
        if self.tag:
            data["tag"] = self.tag
        return data
