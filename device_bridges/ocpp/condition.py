"""Whether a connector can follow grants, what it may draw if not, and what an operator should do about it."""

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
        cause = f"It has not taken the default profile{station.default_refusal}"
    elif limit.state.disobeys:
        cause = f"It {limit.state.disobeys} its limits"
    elif not station.is_offline(now_ms):
        return Condition(is_endless=is_relative)
    elif not (station.quirks.unlimited_offline and has_car):
        return Condition("It is not connected. Check its power and its network", in_force_w, is_relative)
    remedy = f"Run `gridhop bridge test {device}`" if cause else "Check its network"
    fault = f"{cause or 'It is cut off in a charge'}, so it counts at its full current. {remedy}"
    return Condition(fault, station.watts(station.config.max_a), is_endless=True)
