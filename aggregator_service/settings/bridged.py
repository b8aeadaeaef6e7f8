"""Checks the configured chargers and relays against their sites, and derives their wiring."""

from collections.abc import Mapping, Sequence

from aggregator_service.circuits.tree import CircuitTree
from aggregator_service.errors import InputError, suggest
from aggregator_service.settings.chargers import ChargerConfig
from aggregator_service.settings.relays import RelayConfig
from aggregator_service.settings.wiring import WiringSettings

BRIDGE = "gridhop-bridge"  # the name of the bridge's login and of its store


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


def wiring_at(site: str, chargers: Sequence[ChargerConfig], relays: Sequence[RelayConfig]) -> dict[str, WiringSettings]:
    wiring = {r.id: WiringSettings(r.circuit, r.phases, r.amps_per_kw) for r in relays if r.site == site}
    for charger in (charger for charger in chargers if charger.site == site):
        wiring |= dict.fromkeys(charger.devices(), WiringSettings(charger.circuit, charger.phases, charger.amps_per_kw))
    return wiring
