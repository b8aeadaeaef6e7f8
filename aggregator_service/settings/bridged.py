"""Checks the configured chargers and relays against their sites, and derives their wiring."""

import math
from collections.abc import Mapping, Sequence

from aggregator_service.circuits.tree import MAX_CIRCUITS, PHASES, Circuit, CircuitTree, WholeSite
from aggregator_service.errors import InputError, suggest
from aggregator_service.settings.chargers import ChargerConfig, OcppConfig
from aggregator_service.settings.relays import RelayConfig
from aggregator_service.settings.wiring import WiringSettings

BRIDGE = "gridhop-bridge"  # the name of the bridge's login and of its store
WHOLE_SITE = "whole-site"  # the circuit above the shared limits of a site that lists no circuits


def check_bridged(
    chargers: Sequence[ChargerConfig],
    relays: Sequence[RelayConfig],
    trees: Mapping[str, CircuitTree],
    taken: Mapping[str, str],
) -> None:
    """Check that each charger and relay has a known site and circuit, and a unique name and identity or topic.

    `taken` maps each name that is already in use to a description of what it names.
    """
    names, keys = {**taken, BRIDGE: "the bridge"}, dict[object, str]()
    sections: dict[str, Sequence[ChargerConfig | RelayConfig]] = {"chargers": chargers, "relays": relays}
    for section, entries in sections.items():
        for index, entry in enumerate(entries):
            place = f"{section}[{index}]"
            if entry.site not in trees:
                raise InputError(f"{place}.site: unknown site {entry.site!r}{suggest(entry.site, trees)}")
            trees[entry.site].number(entry.circuit, f"{place}.circuit")
            for name in entry.devices() if isinstance(entry, ChargerConfig) else [entry.id]:
                if names.setdefault(name, place) != place:
                    raise InputError(f"{place}.id: {name!r} is already the name of {names[name]}")
            if isinstance(entry, ChargerConfig):
                field, key = "identity", (entry.identity or entry.id,)
            else:
                field, key = "topic", (f"{entry.address()} {entry.kind} {entry.topic} {entry.channel}",)
            if keys.setdefault(key, place) != place:
                raise InputError(f"{place}.{field}: already used by {keys[key]}")


def check_chargers(chargers: Sequence[ChargerConfig], ocpp: OcppConfig, trees: Mapping[str, CircuitTree]) -> None:
    """Check the connectors, shared limits and passwords of chargers whose sites are known."""
    counts = {site: max(1, len(tree.circuits)) for site, tree in trees.items()}
    for index, charger in enumerate(chargers):
        place, tree = f"chargers[{index}]", trees[charger.site]
        if not (charger.password or ocpp.trusted_networks):
            raise InputError(
                f"{place}.password: false lets anyone on the network pose as this charger, so name the network that"
                ' you trust under [ocpp], such as trusted_networks = ["192.168.1.0/24"]'
            )
        for number, connector in enumerate(charger.connectors):
            tree.number(connector.circuit, f"{place}.connectors[{number}].circuit")
        if charger.shared_a is not None:
            _check_shared_limit(charger, tree, f"{place}.shared_a")
            counts[charger.site] += 1
            if counts[charger.site] > MAX_CIRCUITS:
                raise InputError(f"{place}.shared_a: a site has at most {MAX_CIRCUITS} circuits and shared limits")


def _check_shared_limit(charger: ChargerConfig, tree: CircuitTree, place: str) -> None:
    numbers = range(1, max(2, len(charger.connectors)) + 1)
    if len({tree.number(charger.circuit_of(number)) for number in numbers}) > 1:
        raise InputError(f"{place}: connectors that share a limit must be on one circuit; set the charger's `circuit`")
    if any(circuit.id == _shared_circuit(charger) for circuit in tree.circuits):
        raise InputError(f"{place}: this limit is shown as {_shared_circuit(charger)!r}; rename the circuit of that id")
    safe_a = charger.safe_a * max(sum(phase in charger.phases_of(number) for number in numbers) for phase in PHASES)
    if charger.shared_a is not None and safe_a > charger.shared_a:
        raise InputError(f"{place}: {charger.shared_a:g} is below the connectors' safe_a, {safe_a} A together")


def shared_circuits(site: str, chargers: Sequence[ChargerConfig]) -> tuple[Circuit, ...]:
    """A circuit for each limit that a charger's connectors share."""
    return tuple(
        Circuit(_shared_circuit(charger), charger.shared_a, charger.circuit_of(1))
        for charger in chargers
        if charger.site == site and charger.shared_a is not None
    )


def whole_site_circuit(cap_w: int, volts: float, wiring: Mapping[str, WiringSettings]) -> Circuit:
    """A main circuit that carries the whole cap on any one phase, so that the cap is always reached first."""
    amps_per_kw = max(1000 / volts, *(device.amps_per_kw or 0 for device in wiring.values()))
    return WholeSite(WHOLE_SITE, math.floor(cap_w / 1000 * amps_per_kw) + 1)


def wiring_at(site: str, chargers: Sequence[ChargerConfig], relays: Sequence[RelayConfig]) -> dict[str, WiringSettings]:
    wiring = {r.id: WiringSettings(r.circuit, r.phases, r.amps_per_kw) for r in relays if r.site == site}
    for charger in (charger for charger in chargers if charger.site == site):
        wiring |= {id: _connector_wiring(charger, number) for number, id in enumerate(charger.devices(), 1)}
    return wiring


def _connector_wiring(charger: ChargerConfig, number: int) -> WiringSettings:
    phases = charger.phases_of(number)
    circuit = charger.circuit_of(number) if charger.shared_a is None else _shared_circuit(charger)
    return WiringSettings(
        circuit, phases, charger.amps_per_kw and charger.amps_per_kw * (len(charger.phases) / len(phases))
    )


def _shared_circuit(charger: ChargerConfig) -> str:
    return f"{charger.id}-shared"
