"""Whether a connector can follow grants, what it may draw if it cannot, and the fault text for the operator."""

from msgspec import Struct

from device_bridges.ocpp.limit import Limit
from device_bridges.ocpp.station import Station


class Condition(Struct, frozen=True):
    fault: str = ""
    fixed_w: int | None = None
    is_endless: bool = False


def condition(station: Station, limit: Limit, device: str, in_force_w: int, now_ms: int, *, has_car: bool) -> Condition:
    cause, is_relative = "", station.style.profile == "relative"
    if station.is_uncontrolled(now_ms):
        cause = f"The charger has not accepted the default profile{station.default_refusal}"
    elif limit.state.disobeys:
        cause = f"The charger {limit.state.disobeys} its limits"
    elif not station.is_offline(now_ms):
        return Condition(is_endless=is_relative)
    elif not (station.quirks.unlimited_offline and has_car):
        return Condition("The charger is not connected. Check its power and its network", in_force_w, is_relative)
    remedy = f"Run `gridhop bridge test {device}`" if cause else "Check its network"
    cause = cause or "The charger went offline during a charge"
    fault = f"{cause}, so the site assumes that it draws its full current. {remedy}"
    return Condition(fault, station.watts(station.config.max_a), is_endless=True)
