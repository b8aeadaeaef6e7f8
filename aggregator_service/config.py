"""The TOML configuration of an installation, format 1."""

from pathlib import Path
from typing import Annotated

from msgspec import Meta, Struct, field
from msgspec.structs import replace

from aggregator_service import messages
from aggregator_service.broker_address import BrokerAddress, parse_url
from aggregator_service.documents import read_toml, suggest, to_record
from aggregator_service.errors import InputError
from aggregator_service.messages import Id
from aggregator_service.scheduling.policies import DEFAULT_POLICY, policy_named
from aggregator_service.site_settings import SiteSettings
from aggregator_service.units import milli_down, milli_up

FORMAT = 1

Amount = Annotated[float, Meta(ge=0, le=1e6)]


class BrokerConfig(Struct, frozen=True):
    url: str | Annotated[tuple[str, ...], Meta(min_length=1)] = "mqtt://127.0.0.1:1883"

    def __post_init__(self) -> None:
        self.addresses()

    def addresses(self) -> list[BrokerAddress]:
        return [parse_url(url, "url") for url in ((self.url,) if isinstance(self.url, str) else self.url)]


class SiteConfig(Struct, frozen=True):
    id: Id
    cap_kw: Amount
    policy: str | None = None

    def __post_init__(self) -> None:
        if self.policy is not None:
            policy_named(self.policy)


class RouteConfig(Struct, frozen=True):
    origin: Id = field(name="from")
    to: Id
    minutes: Annotated[float, Meta(gt=0, le=10_000)]
    kwh: Amount


class FleetConfig(Struct, frozen=True):
    devices: Annotated[int, Meta(ge=0, le=20_000)] = 30
    seed: Annotated[int, Meta(ge=0)] = 1


class Config(Struct, frozen=True):
    format: int
    sites: Annotated[tuple[SiteConfig, ...], Meta(min_length=1, max_length=10_000)]
    routes: tuple[RouteConfig, ...] = ()
    broker: BrokerConfig = field(default_factory=BrokerConfig)
    fleet: FleetConfig = field(default_factory=FleetConfig)
    policy: str = DEFAULT_POLICY
    slot_minutes: Annotated[float, Meta(ge=0.01, le=1440)] = 15
    lease_seconds: Annotated[float, Meta(ge=1, le=3600)] = 30
    speed: Annotated[int, Meta(ge=1, le=100_000)] = 1
    state_dir: str = "gridhop-state"

    def __post_init__(self) -> None:
        policy_named(self.policy)
        ids: set[str] = set()
        for index, site in enumerate(self.sites):
            if site.id in ids:
                raise InputError(f"sites[{index}].id: {site.id!r} stands twice")
            ids.add(site.id)
        pairs: set[tuple[str, str]] = set()
        for index, route in enumerate(self.routes):
            for key, end in (("from", route.origin), ("to", route.to)):
                if end not in ids:
                    raise InputError(f"routes[{index}].{key}: unknown site {end!r}{suggest(end, ids)}")
            if route.origin == route.to or (route.origin, route.to) in pairs:
                raise InputError(f"routes[{index}].to: the route to {route.to!r} leads back or stands twice")
            pairs.add((route.origin, route.to))

    def site(self, site_id: str) -> SiteConfig:
        sites = {site.id: site for site in self.sites}
        if site_id not in sites:
            raise InputError(f"--site: unknown site {site_id!r}{suggest(site_id, sites)}")
        return sites[site_id]

    def site_settings(self, site_id: str) -> SiteSettings:
        site = self.site(site_id)
        routes = sorted((route for route in self.routes if route.origin == site_id), key=lambda r: (r.kwh, r.to))
        return SiteSettings(
            id=site.id,
            cap_w=milli_down(site.cap_kw),
            policy=site.policy or self.policy,
            slot_ms=round(self.slot_minutes * 60_000),
            lease_ms=round(self.lease_seconds * 1000),
            speed=self.speed,
            routes=tuple(messages.Route(r.to, round(r.minutes * 60_000), milli_up(r.kwh)) for r in routes),
        )


def load_config(path: Path) -> Config:
    """The configuration, with its `state_dir` made absolute."""
    if not path.exists():
        raise InputError(f"{path}: there is no such file; `gridhop init` writes one")
    data = read_toml(path)
    if data.get("format", FORMAT) != FORMAT:
        raise InputError(f"{path}: format: this release reads format {FORMAT}, not {data['format']!r}")
    config = to_record(data, Config, path)
    return replace(config, state_dir=str(path.resolve().parent / config.state_dir))
