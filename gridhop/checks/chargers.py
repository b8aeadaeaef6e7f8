"""Judges each charger's connectors by their true states, and lists the chargers that dial in under an unknown id."""

from collections.abc import Iterator

from gridhop.checks.verdict import Verdict
from site_portal.chargers.listing import ConnectorView, charger_list
from site_portal.connector_states import STATE_WORDS
from site_portal.observed_state import ObservedState
from site_portal.views import DeviceView

_WARNINGS = ("stopped", "out_of_service", "card_refused")


def judge_chargers(observed: ObservedState, devices: list[DeviceView]) -> Iterator[Verdict]:
    chargers, views = charger_list(observed, devices), {device.id: device for device in devices}
    for connector in chargers.connectors:
        if connector.id in observed.chargers:
            yield _judge(connector, views[connector.id], observed)
    for unknown in chargers.unknown:
        yield Verdict(f"charger {unknown.identity}", "warning", f"unknown id. {unknown.reason}", unknown.state)


def _judge(connector: ConnectorView, device: DeviceView, observed: ObservedState) -> Verdict:
    part, state, words = f"charger {connector.id}", connector.state, STATE_WORDS[connector.state]
    if not device.connector_state:  # its bridge reports no state
        text = f"connected, and {f'allowed {device.mode_w / 1000:.1f} kW' if device.request else 'idle'}"
        return Verdict(part, "failed" if device.alarm else "ok", device.alarm or text)
    allowed = f", allowed {connector.limit_w / 1000:.1f} kW" * bool(connector.limit_w and not connector.alarm)
    text = f"{words.lower()}{allowed}. {connector.reason}"
    if connector.reason.startswith(words):
        text = connector.reason[0].lower() + connector.reason[1:]
    if connector.alarm or device.state == "refused":
        return Verdict(part, "failed", text, state)
    site = observed.sites.get(device.site)
    is_unserved = state in ("waiting", "charging") and not (device.request and site and site.online)
    return Verdict(part, "warning" if state in _WARNINGS or is_unserved else "ok", text, state)
