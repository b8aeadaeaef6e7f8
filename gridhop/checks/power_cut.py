"""Works out the worst case after a power cut, when chargers may resume before the bridge is back to limit them."""

from collections import defaultdict
from collections.abc import Collection, Iterator

from aggregator_service.circuits.tree import PHASES, CircuitTree
from aggregator_service.settings.chargers import ChargerConfig
from aggregator_service.settings.config import Config
from aggregator_service.settings.site_settings import SiteSettings
from gridhop.checks.verdict import Verdict

MAX_NAMED = 3
REMEDIES = (
    "Try each model with `gridhop bridge test ID --power-cut`. If one loses its limit, set an offline current or a"
    " lower maximum in the charger itself, stop it from resuming by itself, or put Gridhop and the network on a UPS"
)


def check_power_cut(config: Config, heard: Collection[str]) -> Iterator[Verdict]:
    """`heard` are the devices that have reported, which shows how many connectors each charger has."""
    for site in config.sites:
        chargers = [c for c in config.chargers if c.site == site.id and c.id not in config.fleet.chargers]
        if not chargers:
            continue
        highest_a, excesses = _worst_case(config.site_settings(site.id), chargers, heard)
        part, lead = f"power cut {site.id}", "if chargers resume without a limit before Gridhop is back, they can draw"
        if excesses:
            more = f" and too much on {len(excesses) - MAX_NAMED} more" * (len(excesses) > MAX_NAMED)
            yield Verdict(part, "warning", f"{lead} {', '.join(excesses[:MAX_NAMED])}{more}. {REMEDIES}")
        elif highest_a:
            yield Verdict(part, "ok", f"{lead} {highest_a:.0f} A on a phase, which fits without the other load")
        else:
            yield Verdict(part, "ok", "every charger is stated to keep its limit")


def _worst_case(
    settings: SiteSettings, chargers: list[ChargerConfig], heard: Collection[str]
) -> tuple[float, list[str]]:
    """Return the highest current on a phase, and a text for each limit that can be passed.

    Chargers that are stated to keep their limit may still hold a lease, but together stay within every limit.
    """
    tree = CircuitTree(settings.circuits, settings.volts)
    loose_a, kept_a = defaultdict[tuple[int, int], float](float), defaultdict[tuple[int, int], float](float)
    loose_w = kept_w = 0.0
    for charger in chargers:
        is_kept = charger.quirks.unlimited_offline is False
        for device in _connectors(charger, heard):
            wiring = settings.wiring[device]
            phases = wiring.phases or PHASES
            power_w = charger.max_a * (1000 / wiring.amps_per_kw if wiring.amps_per_kw else tree.volts * len(phases))
            loose_w, kept_w = loose_w + power_w * (not is_kept), kept_w + power_w * is_kept
            for circuit in tree.paths[tree.number(wiring.circuit)] if tree else (0,):
                for phase in phases:
                    (kept_a if is_kept else loose_a)[circuit, phase] += charger.max_a

    def worst_a(circuit: int, limit_a: float) -> float:
        return max(loose_a[circuit, phase] + min(limit_a, kept_a[circuit, phase]) for phase in PHASES)

    main_a = worst_a(0, tree.circuits[0].max_a if tree else settings.cap_w / tree.volts)
    excesses = [
        f"{amps:.0f} A on {circuit.id} ({circuit.max_a:g} A)"
        for number, circuit in enumerate(tree.circuits)
        if (number or tree.has_main_fuse) and (amps := worst_a(number, circuit.max_a)) > circuit.max_a
    ]
    if (total_w := loose_w + min(kept_w, settings.cap_w)) > settings.cap_w and not excesses:
        excesses.append(f"{main_a:.0f} A on a phase, {total_w / 1000:.1f} kW in all (cap {settings.cap_w / 1000:g} kW)")
    return main_a if loose_w else 0, excesses


def _connectors(charger: ChargerConfig, heard: Collection[str]) -> list[str]:
    stated = max(len(charger.connectors), 1 if charger.shared_a is None else 2)
    return [device for index, device in enumerate(charger.devices()) if index < stated or device in heard]
