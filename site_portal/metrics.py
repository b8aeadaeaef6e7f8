"""The portal's Prometheus metrics. No metric is labelled by device, so the number of series stays small."""

from collections.abc import Iterator, Mapping
from typing import Any

from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector, CollectorRegistry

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


class _PortalCollector(Collector):
    def __init__(self, sites: list[SiteView], counts: dict[str, int], moves: int, connected: bool) -> None:
        self._sites, self._counts, self._moves, self._connected = sites, counts, moves, connected

    def collect(self) -> Iterator[Metric]:
        yield GaugeMetricFamily("gridhop_broker_connected", "Whether the dashboard reaches the broker", self._connected)
        yield CounterMetricFamily("gridhop_moves", "Moves seen since the dashboard started", self._moves)
        online = [site for site in self._sites if site.state == "online"]  # stale figures would look current
        yield _gauge(
            "site_up", "Whether the site's status is fresh", {(s.id,): s in online for s in self._sites}, "site"
        )
        for field, (name, meaning) in _SITE_GAUGES.items():
            yield _gauge(f"site_{name}", meaning, {(site.id,): getattr(site, field) for site in online}, "site")
        yield _gauge(
            "site_alarm", "Raised alarms", {(s.id, alarm): 1 for s in online for alarm in s.alarms}, "site", "alarm"
        )
        yield from _supply_gauges(online)
        yield _gauge("devices", "Devices in each state", {(state,): self._counts[state] for state in STATES}, "state")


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


def exposition(sites: list[SiteView], counts: dict[str, int], moves: int, *, connected: bool) -> bytes:
    registry = CollectorRegistry()
    registry.register(_PortalCollector(sites, counts, moves, connected))
    return generate_latest(registry)
