"""What one site's controller is set up with, in the protocol's units."""

from msgspec import Struct

from aggregator_service.messages import Route


class SiteSettings(Struct, frozen=True, kw_only=True):
    id: str
    cap_w: int
    policy: str
    slot_ms: int  # in scheduled time, like deadlines and trips
    lease_ms: int  # in real time, like settle times
    speed: int = 1  # scheduled time per real time
    routes: tuple[Route, ...] = ()  # cheapest first
    plan_gap_ms: int = 100  # the least time between plans; 0 in a replay, whose clock stands still within a slot
    replay: bool = False  # the scenario's rules alone apply, and the replay says when to give advice
    max_devices: int = 20_000
