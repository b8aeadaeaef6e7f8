"""A seed's car park: its fuses and other load, sound chargers with harmless quirks, and one bad charger."""

import random
from typing import get_args

from msgspec import Struct
from msgspec.structs import replace

from aggregator_service.circuits.tree import Circuit
from aggregator_service.settings.chargers import ChargerConfig, Quirks
from aggregator_service.settings.config import Config, SiteConfig
from aggregator_service.settings.meters import MeterSettings
from sim_devices.chargers.mischief import MISSTATABLE
from sim_devices.chargers.traits import ChargerTraits, Mischief, Quirk
from sim_devices.faults.bridge_trial import QUIRKS, random_traits

SITE, BAD = "yard", "bad"
METER_TOPIC, METER_MS, METER_LAG_MS, METER_NOISE_W = "meters/main", 10_000, 1000, 30

# These concern the login or the operator's commands, which the trial has not.
_UNUSED: tuple[Quirk, ...] = ("no_password", "hex_password", "fixed_cable")
BAD_QUIRKS: list[Quirk] = [quirk for quirk in get_args(Quirk) if quirk not in (*QUIRKS, *_UNUSED)]
_SENDS = {
    "1.6": ("StartTransaction", "StopTransaction", "MeterValues", "StatusNotification"),
    "2.0.1": ("TransactionEvent", "StatusNotification"),
}
_HEARS = {
    "1.6": ("RemoteStartTransaction", "RemoteStopTransaction", "GetConfiguration", "ChangeConfiguration"),
    "2.0.1": ("RequestStartTransaction", "RequestStopTransaction", "GetVariables", "SetVariables"),
}


class Layout(Struct, frozen=True):
    config: Config
    traits: dict[str, ChargerTraits]
    other_a: tuple[float, ...]  # the steady other load on each phase of the main fuse
    kind: str  # what is wrong with the bad charger


def random_layout(rng: random.Random) -> Layout:
    traits = {f"cp{number}": random_traits(rng) for number in range(rng.randint(1, 2))}
    traits[BAD], kind = _bad_traits(rng)
    circuits = (Circuit("main", rng.choice((25, 35, 50))), Circuit("shed", rng.choice((16, 20, 32))))
    other_a = tuple(circuits[0].max_a * rng.uniform(0, 0.25) for _ in range(3))
    chargers = tuple(
        ChargerConfig(
            id=id,
            site=SITE,
            max_a=each.max_a,
            phases=tuple(rng.sample((1, 2, 3), each.phases)),
            circuit=rng.choice(("main", "main", "main", "shed")),
            quirks=Quirks(profile="relative" if "relative_only" in each.quirks else None),
        )
        for id, each in traits.items()
    )
    meter = MeterSettings(
        topic=METER_TOPIC,
        power=("0", "1", "2"),
        includes_devices=True,
        worst_case_a=max(other_a) + 1,
        period_seconds=METER_MS / 1000,
        lag_seconds=METER_LAG_MS / 1000,
        max_age_seconds=3 * METER_MS / 1000,
        noise_w=METER_NOISE_W,
    )
    site = SiteConfig(SITE, 100, circuits=circuits, meters=(meter,))
    return Layout(Config(1, (site,), timezone="UTC", chargers=chargers), traits, other_a, kind)


def _bad_traits(rng: random.Random) -> tuple[ChargerTraits, str]:
    """Harmless quirks, and besides them mischief, a bad quirk, or both."""
    traits, dice, faults = replace(random_traits(rng), seed=rng.randrange(2**30)), rng.random(), []
    if dice < 0.6:
        mischief = _random_mischief(rng, traits.version)
        traits = replace(traits, mischief=mischief)
        faults.append(f"{mischief.kind} {mischief.action}")
        if "Start" in mischief.action and mischief.action in _HEARS[traits.version]:
            traits = replace(traits, quirks=traits.quirks | {"needs_remote_start"})
    if dice > 0.98:
        return replace(traits, start_delay_s=600), "start delay"
    if dice > 0.45:
        quirk = rng.choice(BAD_QUIRKS)
        traits = replace(traits, quirks=traits.quirks | {quirk}, phases=3 if quirk == "dc" else traits.phases)
        faults.append(quirk)
    return traits, " + ".join(faults)


def _random_mischief(rng: random.Random, version: str) -> Mischief:
    share = rng.choice((1.0, 0.3))
    if rng.random() < 0.55:
        action = rng.choice((*_SENDS[version] * 3, "BootNotification", "Heartbeat"))
        if action in MISSTATABLE and rng.random() < 0.4:
            return Mischief("misstate", action, share)
        return Mischief(rng.choice(("drop", "repeat", "reorder")), action, share)
    action = rng.choice((*_HEARS[version], *["SetChargingProfile"] * 4, "ClearChargingProfile", "TriggerMessage"))
    return Mischief(rng.choice(("drop", "repeat", "reorder", "misstate", "ignore", "ignore")), action, share)
