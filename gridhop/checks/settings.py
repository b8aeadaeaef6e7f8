"""Checks for missing extras and certificates, and for settings that are valid but probably wrong for the site."""

from collections.abc import Iterator

from aggregator_service.errors import InputError
from aggregator_service.mqtt.broker_address import is_loopback
from aggregator_service.settings.config import Config
from gridhop.checks.verdict import Verdict
from gridhop.extras import BRIDGE_MODULES, DASHBOARD_MODULES, has
from gridhop.installation import bridge_tls, dashboard_tls


def check_settings(config: Config) -> Iterator[Verdict]:
    counts = {"site": len(config.sites), "charger": len(config.chargers), "relay": len(config.relays)}
    yield Verdict("configuration", "ok", ", ".join(f"{n} {name}{'s' * (n > 1)}" for name, n in counts.items() if n))
    extras = {
        "bridge": (config.chargers or config.relays) and not has(BRIDGE_MODULES),
        "modbus": any(meter.modbus for site in config.sites for meter in site.all_meters) and not has(["pymodbus"]),
        "dashboard": not has(DASHBOARD_MODULES),
    }
    for extra in (extra for extra, is_missing in extras.items() if is_missing):
        text = f"the extra `{extra}` is missing: pip install '.[{extra}]'"
        yield Verdict("configuration", "warning" if extra == "dashboard" else "failed", text)
    try:
        bridge_tls(config)
        dashboard_tls(config, config.dashboard.host, plaintext=False)
    except InputError as error:
        yield Verdict("configuration", "failed", str(error))
    for text in _doubts(config):
        yield Verdict("configuration", "warning", text)


def _doubts(config: Config) -> Iterator[str]:
    if len(config.chargers) > len(config.fleet.chargers):
        if is_loopback(config.ocpp.address()[0]):
            yield 'no charger on the network can reach the bridge; set ocpp.listen = "0.0.0.0:9000"'
        if is_loopback(config.dashboard.host) and not config.dashboard.url:
            yield "no driver's phone can reach the dashboard; set dashboard.host and dashboard.url"
        if config.speed != 1:
            yield f"speed = {config.speed} is for demos; real cars need 1"
    for site in config.sites:
        if not site.circuits and any(charger.site == site.id for charger in config.chargers):
            yield f"{site.id} has no `circuits`, so only its total is guarded and one phase can be overloaded"
