"""What one site's controller is set up with, in the protocol's units."""

from msgspec import Struct, field

from aggregator_service.circuits.tree import USUAL_VOLTS, Circuit
from aggregator_service.protocol.messages import Route
from aggregator_service.protocol.units import milli_down
from aggregator_service.settings.meters import CapSignal, MeterSettings
from aggregator_service.settings.standing import StandingRequest
from aggregator_service.settings.tariff import TariffSettings
from aggregator_service.settings.timetable import Period
from aggregator_service.settings.wiring import WiringSettings


class SiteSettings(Struct, frozen=True, kw_only=True):
    id: str
    cap_w: int
    policy: str
    slot_ms: int  # in scheduled time, like deadlines and trips
    lease_ms: int  # in real time, like settle times
    max_lease_ms: int = 0  # the longest lease that a device may ask for, if more than `lease_ms`
    speed: int = 1  # scheduled time per real time
    routes: tuple[Route, ...] = ()  # cheapest first
    takes_guests: bool = True  # a route leads to the site
    max_cap_w: int = 0
    timetable: tuple[Period, ...] = ()
    timezone: str = "UTC"
    meters: tuple[MeterSettings, ...] = ()
    cap_signal: CapSignal | None = None
    tariff: TariffSettings | None = None
    keep_years: int = 10  # of closed months in the accounts
    circuits: tuple[Circuit, ...] = ()
    volts: float = USUAL_VOLTS
    wiring: dict[str, WiringSettings] = field(default_factory=dict)
    essential: tuple[str, ...] = ()  # devices that keep their lowest mode first
    safe_modes_w: dict[str, int] = field(default_factory=dict)  # known even if the store is lost
    standing: tuple[StandingRequest, ...] = ()
    settle_ms: int = 0  # the settle time assumed for devices that the site has no record of
    plan_gap_ms: int = 100  # the least time between plans; 0 in a replay, whose clock stands still within a slot
    advice_gap_ms: float = 1000  # the least time between rounds of advice to mobile devices
    max_devices: int = 20_000

    def lease_for_ms(self, asked_ms: int) -> int:
        return max(self.lease_ms, min(asked_ms, self.max_lease_ms))

    @property
    def slot_s(self) -> float:
        """A slot's length in real time."""
        return self.slot_ms / self.speed / 1000

    @property
    def longest_lease_ms(self) -> int:
        return max(self.lease_ms, self.max_lease_ms)

    @property
    def overdue_ms(self) -> int:
        """The time after which a device's report is overdue, allowing for one lost report and its repeat."""
        return self.lease_ms // 3 + 2000

    @property
    def highest_cap_w(self) -> int:
        return max(self.cap_w, self.max_cap_w, *(milli_down(period.cap_kw) for period in self.timetable))
