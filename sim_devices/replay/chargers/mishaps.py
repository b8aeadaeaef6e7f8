"""Seeded faults for a replay: quirky chargers, restarts, lost links and a silent meter."""

import random
from collections import Counter
from functools import partial

from msgspec.structs import replace

from sim_devices.chargers.traits import ChargerTraits, Quirk
from sim_devices.faults.outages import set_fault
from sim_devices.replay.chargers.installation import Installation
from sim_devices.replay.chargers.surroundings import METER
from sim_devices.replay.chargers.timeline import Script

MEAN_GAP_MS = 3 * 3_600_000
LENGTHS_MS = (2000, 30_000, 300_000, 1_800_000)
# Quirks that the bridge copes with by itself, with no entry in the configuration.
QUIRKS: tuple[Quirk, ...] = (
    "no_zone",
    "object_values",
    "watts_only",
    "invalid_json",
    "register_restarts",
    "level_zero_only",
    "one_period",
    "reading_after_stop",
    "triggered_readings",
    "unknown_transaction",
    "connector_zero",
)


def with_quirks(traits: ChargerTraits, rng: random.Random) -> ChargerTraits:
    quirks = traits.quirks | set(rng.sample(QUIRKS, rng.randint(0, 2)))
    return replace(traits, quirks=quirks, clock_ahead_s=rng.choice((0, 0, -120, 120)))


class Mishaps:
    def __init__(self, installation: Installation, rng: random.Random) -> None:
        self.counts: Counter[str] = Counter()
        self._installation, self._rng = installation, rng
        self._active: set[tuple[str, str]] = set()

    def strike_until(self, end_ms: int) -> Script:
        """Every fault is over by `end_ms`."""
        installation, rng = self._installation, self._rng
        kinds = {
            "site restart": ("crash", list(installation.sites)),
            "bridge restart": ("crash", [installation.bridge.name]),
            "broker restart": ("broker", [""]),
            "lost charger link": ("cut", list(installation.sockets)),
            "hung charger link": ("hang", list(installation.sockets)),
            "charger reboot": ("reboot", list(installation.sockets)),
            "silent meter": ("mute", [METER] * any(site.meter for site in installation.config.sites)),
        }
        possible = [kind for kind, (_, victims) in kinds.items() if victims]
        while (time_ms := installation.network.now_ms + rng.expovariate(1 / MEAN_GAP_MS)) < end_ms:
            yield time_ms
            kind = rng.choice(possible)
            fault, name = kinds[kind][0], rng.choice(kinds[kind][1])
            if (fault, name) not in self._active:
                self.counts[kind] += 1
                self._set(fault, name, active=True)
                ends_ms = min(end_ms, time_ms + rng.choice(LENGTHS_MS))
                installation.timeline.at(ends_ms, partial(self._set, fault, name, active=False))

    def _set(self, fault: str, name: str, *, active: bool) -> None:
        installation = self._installation
        (self._active.add if active else self._active.discard)((fault, name))
        if fault == "cut":
            installation.sockets[name].is_cut = active
        elif fault == "hang":
            installation.sockets[name].is_hung = active
        elif fault == "reboot" and active:
            installation.act_on(name, lambda charger: charger.reboot())
        else:
            set_fault(fault, name, installation.network, installation.machines, active=active)
        installation.after_fault()
