"""The portal's Prometheus metrics. Only a connector's state and raised alarms are labelled by device."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector, CollectorRegistry

from site_portal.chargers.alarms import DeviceAlarm
from site_portal.chargers.listing import ChargerList
from site_portal.connector_states import STATE_WORDS
from site_portal.views import STATES, SiteView

_SITE_GAUGES = {
    "cap_w": ("cap_watts", "The cap in force"),
    "base_w": ("other_load_watts", "Other load on the supply"),
    "load_w": ("load_watts", "What the devices draw"),
    "held_w": ("held_watts", "What the ledger holds for the devices"),
    "export_w": ("export_watts", "What the main meter shows going out"),
    "waiting": ("waiting_requests", "Open requests that draw nothing"),
    "late": ("late_requests", "Open requests past their deadline"),
}
_FUSE_GAUGES = {
    "other_ma": ("other_load_amperes", "Other load through the fuse"),
    "load_ma": ("load_amperes", "What the devices draw through the fuse"),
    "held_ma": ("held_amperes", "What the ledger holds on the fuse"),
}


@dataclass(frozen=True, eq=False)
class Figures(Collector):
    sites: list[SiteView]
    counts: dict[str, int]
    moves: int
    connected: bool
    chargers: ChargerList
    alarms: list[DeviceAlarm]

    def collect(self) -> Iterator[Metric]:
        yield GaugeMetricFamily("gridhop_broker_connected", "Whether the dashboard reaches the broker", self.connected)
        yield CounterMetricFamily("gridhop_moves", "Moves seen since the dashboard started", self.moves)
        online = [site for site in self.sites if site.state == "online"]  # stale figures would look current
        yield _gauge(
            "site_up", "Whether the site's status is fresh", {(s.id,): s in online for s in self.sites}, "site"
        )
        for field, (name, meaning) in _SITE_GAUGES.items():
            yield _gauge(f"site_{name}", meaning, {(site.id,): getattr(site, field) for site in online}, "site")
        yield _gauge(
            "site_alarm", "Raised alarms", {(s.id, alarm): 1 for s in online for alarm in s.alarms}, "site", "alarm"
        )
        yield from _supply_gauges(online)
        yield _gauge("devices", "Devices in each state", {(state,): self.counts[state] for state in STATES}, "state")
        yield from _charger_gauges(self.chargers)
        raised = {(alarm.site, alarm.device, alarm.alarm): 1 for alarm in self.alarms if alarm.site}
        yield _gauge("device_alarm", "Raised alarms about one device", raised, "site", "device", "alarm")


def _charger_gauges(chargers: ChargerList) -> Iterator[Metric]:
    states = {(connector.site, connector.id, connector.state): 1 for connector in chargers.connectors}
    yield _gauge("connector_state", "Each connector's present state", states, "site", "device", "state")
    counts = Counter(state for _, _, state in states)
    yield _gauge("connectors", "Connectors in each state", {(state,): counts[state] for state in STATE_WORDS}, "state")
    yield _gauge("unknown_chargers", "Chargers that dial in under an unknown id", {(): len(chargers.unknown)})
    if chargers.bridge_online is not None:
        yield _gauge("bridge_up", "Whether the bridge to the chargers is running", {(): chargers.bridge_online})


def _supply_gauges(sites: list[SiteView]) -> Iterator[Metric]:
    circuits = {(site.id, circuit.id): circuit for site in sites for circuit in site.circuits}
    ratings = {key: circuit.max_ma / 1000 for key, circuit in circuits.items()}
    yield _gauge("circuit_max_amperes", "The fuse's rating", ratings, "site", "circuit")
    for field, (name, meaning) in _FUSE_GAUGES.items():
        amperes = {
            (*key, str(phase)): current_ma / 1000
            for key, circuit in circuits.items()
            for phase, current_ma in enumerate(getattr(circuit, field), 1)
        }
        yield _gauge(f"circuit_{name}", meaning, amperes, "site", "circuit", "phase")
    meters = {(site.id, meter.name): not meter.silent for site in sites for meter in site.meters}
    yield _gauge("meter_up", "Whether the meter's readings are fresh", meters, "site", "meter")


def _gauge(name: str, meaning: str, values: Mapping[Any, float], *labels: str) -> Metric:
    family = GaugeMetricFamily(f"gridhop_{name}", meaning, labels=labels)
    for key, value in values.items():
        family.add_metric(key, value)
    return family


def exposition(figures: Figures) -> bytes:
    registry = CollectorRegistry()
    registry.register(figures)
    return generate_latest(registry)
