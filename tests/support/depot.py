"""Chargers and relays at one site, in virtual time, on a network that is perfect unless a test spoils it."""

import json
import random

import msgspec

from aggregator_service.settings.config import Config
from sim_devices.chargers.traits import ChargerTraits
from sim_devices.faults.charging_site import STEP_MS, ChargingSite
from sim_devices.physics.car import Car, CarTraits

VERSIONS = ("1.6", "2.0.1")


def charger(*quirks, config=(), **traits):
    return ChargerTraits(quirks=frozenset(quirks), **traits), dict(config)


class Depot(ChargingSite):
    def __init__(self, *chargers, fuse_a=25, site=(), **config):
        named = {f"cp{number}": entry for number, entry in enumerate(chargers, 1)}
        data = {
            "format": 1,
            "timezone": "UTC",
            "sites": [{"id": "yard", "cap_kw": 100, "circuits": [{"id": "main", "max_a": fuse_a}], **dict(site)}],
            "chargers": [
                {"id": id, "site": "yard", "max_a": traits.max_a, "phases": [1, 2, 3][: traits.phases], **own}
                for id, (traits, own) in named.items()
            ],
        }
        traits = {id: traits for id, (traits, _) in named.items()}
        super().__init__(msgspec.convert(data | config, Config), traits, random.Random(1), is_strict=True)
        self.peak_a, self.heard = 0, {}
        self.run(3)

    def run(self, seconds):
        for _ in range(round(seconds * 1000 / STEP_MS)):
            if self.network.running:
                self.network.subscribe("test", ["gridhop/v1/#"])
            self.step()
            self.peak_a = max(self.peak_a, *self.currents_a().values())

    def deliver(self, client, topic, payload, retained):
        if client == "test":
            self.heard[topic.removeprefix("gridhop/v1/")] = json.loads(payload)
        super().deliver(client, topic, payload, retained)

    def plug_in(self, id="cp1", phases=3, tag="", number=1, **car):
        self.chargers[id].plug_in(Car(CarTraits(top_w=32 * 230 * phases, **car)), phases, tag, number)

    def amps(self, id="cp1", number=1):
        return round(max(self.chargers[id].outlets[number - 1].currents_a), 1)

    def report(self, id="cp1"):
        return self.heard[f"sites/yard/report/{id}"]

    @property
    def status(self):
        return self.heard["sites/yard/status"]

    def command(self, id, /, **fields):
        self.network.publish("test", f"gridhop/v1/devices/{id}/command", json.dumps(fields).encode())
        self.run(1)
        return self.heard[f"answers/{id}"]

    def finished(self):
        return self.site.finished()
