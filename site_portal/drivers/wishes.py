"""A driver's choice (how much energy, ready by when, or charge now), and the device command that applies it."""

import secrets
from datetime import datetime, time, timedelta
from typing import Annotated, Any

from msgspec import Meta, Struct

from aggregator_service.errors import InputError
from aggregator_service.settings.timetable import minute_of_day, zone_named
from site_portal.views import DeviceView

MAX_WISH_WH = 2_000_000
MAX_WISH_MINUTES = 14 * 1440


class Wish(Struct, frozen=True, omit_defaults=True, forbid_unknown_fields=True):
    """A driver's choice. Omitted fields leave the request unchanged. It holds no date, so it can be reused."""

    # The total for the charge, including energy already delivered.
    energy_wh: Annotated[int, Meta(ge=1, le=MAX_WISH_WH)] | None = None
    in_minutes: Annotated[int, Meta(ge=1, le=MAX_WISH_MINUTES)] | None = None
    by: Annotated[str, Meta(max_length=5)] | None = None  # the next such time of day in `zone`
    zone: Annotated[str, Meta(max_length=64)] = "UTC"
    now: bool | None = None

    def __post_init__(self) -> None:
        if self.by is not None:
            minute_of_day("by", self.by)
            zone_named(self.zone, "zone")
            if self.in_minutes:
                raise InputError("by: give either `by` or `in_minutes`, not both")

    def due_ms(self, date_s: float) -> int | None:
        if self.by is None:
            return self.in_minutes and self.in_minutes * 60_000
        today = datetime.fromtimestamp(date_s, zone_named(self.zone, "zone"))
        clock = time(*divmod(minute_of_day("by", self.by) % 1440, 60))
        dues_s = (datetime.combine(today + timedelta(days), clock, today.tzinfo).timestamp() for days in range(3))
        return round(1000 * (next(due_s for due_s in dues_s if due_s > date_s) - date_s))

    def command(self, device: DeviceView, date_s: float) -> dict[str, Any]:
        """The command that changes the device's request, or starts a request if the device has none.

        A charger's request begins when its car is plugged in, so it is changed even after it has finished. Choosing a
        time turns "charge now" off, unless `now` is set too.
        """
        due_ms = self.due_ms(date_s)
        terms = {"energy_wh": self.energy_wh, "due_ms": due_ms, "at_once": bool(self.now) if due_ms else self.now}
        stated = {name: value for name, value in terms.items() if value is not None}
        if device.open or (device.kind == "charger" and device.request):
            return {"do": "change", "id": device.request, **stated}
        return {"do": "start", "id": f"web-{secrets.token_hex(4)}", **stated}
