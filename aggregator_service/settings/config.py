"""The TOML configuration of an installation, format 1."""

import re
from pathlib import Path
from typing import Annotated, TypeVar

from msgspec import Meta, Struct, field
from msgspec.structs import replace

from aggregator_service.circuits.tally import Tally
from aggregator_service.circuits.tree import NA_PER_A, USUAL_VOLTS, Circuit, CircuitTree, Volts
from aggregator_service.errors import InputError, suggest
from aggregator_service.mqtt.broker_address import BrokerAddress, is_loopback, parse_url
from aggregator_service.protocol import messages
from aggregator_service.protocol.ids import ID_PATTERN, ID_RULE
from aggregator_service.protocol.messages import Id
from aggregator_service.protocol.units import Amount, milli_down, milli_up
from aggregator_service.scheduling.policies import DEFAULT_POLICY, policy_named
from aggregator_service.settings.bridged import (
    check_bridged,
    check_chargers,
    shared_circuits,
    whole_site_circuit,
    wiring_at,
)
from aggregator_service.settings.chargers import MAX_CHARGERS, ChargerConfig, OcppConfig
from aggregator_service.settings.dashboard import DashboardConfig, HomeAssistantConfig
from aggregator_service.settings.documents import read_toml, to_record
from aggregator_service.settings.meters import CapSignal, MeterSettings
from aggregator_service.settings.relays import RelayConfig
from aggregator_service.settings.site_settings import SiteSettings
from aggregator_service.settings.standing import StandingRequest
from aggregator_service.settings.tariff import TariffSettings
from aggregator_service.settings.timetable import Period, zone_named
from aggregator_service.settings.wiring import SiteWiring, WiringSettings

FORMAT = 1

Table = TypeVar("Table", bound=Struct)


class BrokerConfig(Struct, frozen=True):
    url: str | Annotated[tuple[str, ...], Meta(min_length=1)] = "mqtt://127.0.0.1:1883"

    listen: str | None = None  # where `gridhop broker` listens, if not at the URL's host
    cluster_ports: tuple[Annotated[int, Meta(ge=1, le=65_535)], ...] = ()  # the nodes' cluster ports, one for each URL
    ca: str | None = None
    certificate: str | None = None
    key: str | None = None
    allow_plaintext: bool = False

    def __post_init__(self) -> None:
        if self.cluster_ports and len(self.cluster_ports) != len(self.addresses()):
            raise InputError("cluster_ports: expected one for each url")
        for address in self.addresses():
            self.check_encrypted("url", address.host, tls=address.tls)
            self.check_encrypted("listen", self.listen or address.host, tls=address.tls)

    def addresses(self) -> list[BrokerAddress]:
        """Return the brokers' addresses. They have no login unless the URL holds one."""
        urls = (self.url,) if isinstance(self.url, str) else self.url
        return [parse_url(url, "url", Path(self.ca) if self.ca else None) for url in urls]

    def check_encrypted(self, key: str, host: str, *, tls: bool) -> None:
        if not (tls or self.allow_plaintext or is_loopback(host)):
            raise InputError(
                f"{key}: {host} is beyond loopback, so it needs mqtts://; `gridhop init --tls HOST` sets that up"
            )


class SiteConfig(Struct, frozen=True):
    id: Id
    cap_kw: Amount
    policy: str | None = None
    max_cap_kw: Amount = 0
    timetable: Annotated[tuple[Period, ...], Meta(max_length=200)] = ()
    meter: MeterSettings | None = None
    safe_modes_kw: dict[Id, Amount] = field(default_factory=dict)
    circuits: tuple[Circuit, ...] = ()
    volts: Volts = USUAL_VOLTS
    wiring: dict[Id, WiringSettings] = field(default_factory=dict)
    meters: Annotated[tuple[MeterSettings, ...], Meta(max_length=100)] = ()
    cap_signal: CapSignal | None = None
    essential: tuple[Id, ...] = ()
    standing: Annotated[tuple[StandingRequest, ...], Meta(max_length=1000)] = ()
    max_lease_seconds: Annotated[float, Meta(ge=0, le=3600)] = 0
    tariff: TariffSettings | None = None
    keep_years: Annotated[int, Meta(ge=1, le=100)] = 10

    def __post_init__(self) -> None:
        if (total_kw := sum(self.safe_modes_kw.values())) > self.cap_kw:
            raise InputError(f"safe_modes_kw: they add up to {total_kw:g} kW, over the cap")
        if self.policy is not None:
            policy_named(self.policy)
        for index, circuit in enumerate(self.circuits):
            if not re.match(ID_PATTERN, circuit.id):
                raise InputError(f"circuits[{index}].id: expected an id of {ID_RULE}, got {circuit.id!r}")
        wiring = SiteWiring(CircuitTree(self.circuits, self.volts), self.wiring)
        self._check_safe_modes(wiring)
        self._check_meters(wiring.tree)

    @property
    def all_meters(self) -> tuple[MeterSettings, ...]:
        return (self.meter, *self.meters) if self.meter else self.meters

    def _check_safe_modes(self, wiring: SiteWiring) -> None:
        safe = Tally(wiring.tree)
        for device, kw in self.safe_modes_kw.items():
            safe.add(wiring.of(device), milli_up(kw))
        for fuse, max_a in enumerate(wiring.tree.fuses_a):
            if (amps := safe.fuses_na[fuse] / NA_PER_A) > max_a:
                name = wiring.tree.fuse_name(fuse)
                raise InputError(f"safe_modes_kw: they add up to {amps:.1f} A on {name}, over its {max_a:g} A")

    def _check_meters(self, tree: CircuitTree) -> None:
        places = ["meter"] * bool(self.meter) + [f"meters[{index}]" for index in range(len(self.meters))]
        measured: dict[int, str] = {}
        for place, meter in zip(places, self.all_meters, strict=True):
            first = measured.setdefault(tree.number(meter.circuit, f"{place}.circuit"), place)
            if first != place:
                raise InputError(f"{place}.circuit: {first} already measures {meter.circuit or 'the whole supply'}")


class RouteConfig(Struct, frozen=True):
    origin: Id = field(name="from")
    to: Id
    minutes: Annotated[float, Meta(gt=0, le=10_000)]
    kwh: Amount


class FleetConfig(Struct, frozen=True):
    devices: Annotated[int, Meta(ge=0, le=20_000)] = 30
    seed: Annotated[int, Meta(ge=0)] = 1
    chargers: tuple[Id, ...] = ()  # the entries of [[chargers]] that the fleet simulates too
    weather: Id | None = None  # a site whose solar roof and price feed the fleet simulates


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
    settle_seconds: Annotated[float, Meta(ge=0, le=600)] = 15
    timezone: str | None = None
    state_dir: str = "gridhop-state"
    ocpp: OcppConfig = field(default_factory=OcppConfig)
    chargers: Annotated[tuple[ChargerConfig, ...], Meta(max_length=MAX_CHARGERS)] = ()
    relays: Annotated[tuple[RelayConfig, ...], Meta(max_length=MAX_CHARGERS)] = ()
    dashboard: DashboardConfig = field(default_factory=DashboardConfig)
    home_assistant: HomeAssistantConfig | None = None

    def __post_init__(self) -> None:
        policy_named(self.policy)
        if self.timezone is not None:
            zone_named(self.timezone, "timezone")
        elif any(site.timetable for site in self.sites):
            raise InputError('timezone: a timetable needs one, such as "Europe/Oslo"')
        elif any(site.standing for site in self.sites):
            raise InputError('timezone: a standing request needs one, such as "Europe/Oslo"')
        elif any(site.tariff for site in self.sites):
            raise InputError('timezone: a tariff needs one, such as "Europe/Oslo"')
        ids: set[str] = set()
        for index, site in enumerate(self.sites):
            if site.id in ids:
                raise InputError(f"sites[{index}].id: {site.id!r} appears twice")
            ids.add(site.id)
        pairs: set[tuple[str, str]] = set()
        for index, route in enumerate(self.routes):
            for key, end in (("from", route.origin), ("to", route.to)):
                if end not in ids:
                    raise InputError(f"routes[{index}].{key}: unknown site {end!r}{suggest(end, ids)}")
            if route.origin == route.to or (route.origin, route.to) in pairs:
                raise InputError(
                    f"routes[{index}].to: the route to {route.to!r} starts at the same site, or appears twice"
                )
            pairs.add((route.origin, route.to))
        if unknown := set(self.fleet.chargers) - {charger.id for charger in self.chargers}:
            raise InputError(f"fleet.chargers: {min(unknown)!r} is not one of [[chargers]]")
        if self.fleet.weather and self.fleet.weather not in ids:
            raise InputError(f"fleet.weather: unknown site {self.fleet.weather!r}{suggest(self.fleet.weather, ids)}")
        if self.chargers or self.relays:
            taken = {id: f"a device in sites[{n}].wiring" for n, site in enumerate(self.sites) for id in site.wiring}
            trees = {site.id: CircuitTree(site.circuits, site.volts) for site in self.sites}
            check_bridged(self.chargers, self.relays, trees, taken | dict.fromkeys(ids, "a site"))
            check_chargers(self.chargers, self.ocpp, trees)

    def site(self, site_id: str) -> SiteConfig:
        sites = {site.id: site for site in self.sites}
        if site_id not in sites:
            raise InputError(f"site: unknown site {site_id!r}{suggest(site_id, sites)}")
        return sites[site_id]

    def site_settings(self, site_id: str) -> SiteSettings:
        site = self.site(site_id)
        routes = sorted((route for route in self.routes if route.origin == site_id), key=lambda r: (r.kwh, r.to))
        leases_s = [relay.lease_seconds for relay in self.relays if relay.site == site_id]
        has_chargers = any(charger.site == site_id for charger in self.chargers)
        leases_s += [self.ocpp.lease_seconds] * has_chargers
        settings = SiteSettings(
            id=site.id,
            cap_w=milli_down(site.cap_kw),
            policy=site.policy or self.policy,
            slot_ms=round(self.slot_minutes * 60_000),
            lease_ms=round(self.lease_seconds * 1000),
            speed=self.speed,
            takes_guests=any(route.to == site_id for route in self.routes),
            max_cap_w=milli_down(site.max_cap_kw),
            timetable=site.timetable,
            timezone=self.timezone or "UTC",
            meters=site.all_meters,
            cap_signal=site.cap_signal,
            # A site with chargers gets at least an empty tariff, so that it plans for real drivers' habits.
            tariff=site.tariff or (TariffSettings() if has_chargers else None),
            keep_years=site.keep_years,
            circuits=site.circuits,
            volts=site.volts,
            wiring=site.wiring | wiring_at(site_id, self.chargers, self.relays),
            standing=site.standing,
            max_lease_ms=round(max([site.max_lease_seconds, *leases_s]) * 1000),
            essential=site.essential,
            safe_modes_w={device: milli_up(kw) for device, kw in site.safe_modes_kw.items()},
            settle_ms=milli_up(self.settle_seconds),
            routes=tuple(messages.Route(r.to, round(r.minutes * 60_000), milli_up(r.kwh)) for r in routes),
        )
        if shared := shared_circuits(site_id, self.chargers):
            own = site.circuits or (whole_site_circuit(settings.highest_cap_w, site.volts, settings.wiring),)
            return replace(settings, circuits=(*own, *shared))
        return settings


def load_config(path: Path) -> Config:
    """The configuration, with its paths made absolute."""
    if not path.exists():
        raise InputError(f"{path}: there is no such file; `gridhop init` writes one")
    data = read_toml(path)
    if data.get("format", FORMAT) != FORMAT:
        raise InputError(f"{path}: format: this release reads format {FORMAT}, not {data['format']!r}")
    config = to_record(data, Config, path)
    folder = path.resolve().parent
    relays = tuple(_with_files(relay, folder) for relay in config.relays)
    tables = {name: _with_files(getattr(config, name), folder) for name in ("broker", "ocpp", "dashboard")}
    home = config.home_assistant and _with_files(config.home_assistant, folder)
    sites = tuple(_with_paths(site, folder) for site in config.sites)
    state_dir = str(folder / config.state_dir)
    return replace(config, state_dir=state_dir, sites=sites, relays=relays, home_assistant=home, **tables)


def _with_files(table: Table, folder: Path) -> Table:
    names = {key: getattr(table, key, None) for key in ("ca", "certificate", "key")}
    return replace(table, **{key: str(folder / name) for key, name in names.items() if name})


def _with_paths(site: SiteConfig, folder: Path) -> SiteConfig:
    if (tariff := site.tariff) and tariff.feed and tariff.feed.path:
        tariff = replace(tariff, feed=replace(tariff.feed, path=str(folder / tariff.feed.path)))
    return replace(
        site,
        tariff=tariff,
        meter=site.meter and _with_files(site.meter, folder),
        meters=tuple(_with_files(meter, folder) for meter in site.meters),
        cap_signal=site.cap_signal and _with_files(site.cap_signal, folder),
    )
