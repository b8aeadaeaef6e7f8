"""One site and real agents with physical loads, on a perfect network, second by second."""

import itertools
import json

from aggregator_service.protocol.messages import Answer, decode
from aggregator_service.safety.stored_holds import vouch
from aggregator_service.site.state_machine import Site
from aggregator_service.storage.store import Store
from aggregator_service.storage.wall_clock import WallClock
from device_firmware.agent import Agent
from device_firmware.profile import Profile
from device_firmware.request import Request
from tests.support.builders import HOUR_MS, site_settings


def runs(values):
    return [(value, len(list(group))) for value, group in itertools.groupby(values)]


class Load:
    """Draws `takes(mode)`, but only `up_s` after a raise and until `down_s` after a lowering."""

    def __init__(self, yard, name, takes=None, up_s=0, down_s=0, sensor=True, **profile):
        self.takes, self.up_s, self.down_s, self.yard = takes, up_s, down_s, yard
        self.modes, self.draws, self.grants, self.finished_h = [], [], [], None
        profile |= {"device": name, "site": "x", "metered": takes is not None and sensor}
        self.agent = Agent(
            Profile(profile), "b", lambda *message: yard.site.receive(*message, yard.now_ms), yard.now_ms
        )
        self._watt_s = self._draw_w = self._since_s = 0

    def ask(self, kwh, hours, modes_w, **more):
        wish = {"id": "r", "energy_wh": round(kwh * 1000), "due_ms": round(hours * HOUR_MS), "modes_w": modes_w}
        self.agent.start(Request(wish | more), self.yard.now_ms)
        return self

    def step(self, seconds):
        mode_w = self.agent.output_w
        self._since_s = self._since_s + seconds if self.modes and self.modes[-1] == mode_w else 0
        wanted_w = self.takes(mode_w) if self.takes else mode_w
        if self._since_s >= (self.up_s if wanted_w > self._draw_w else self.down_s):
            self._draw_w = wanted_w
        self.modes.append(mode_w)
        self.draws.append(self._draw_w)
        if self.agent.profile.metered:
            energy_wh, self._watt_s = divmod(self._watt_s + self._draw_w * seconds, 3600)
            self.agent.measure(energy_wh, self._draw_w)
        if self.finished_h is None and self.agent.request and not self.agent.needs_energy:
            self.finished_h = self.yard.now_ms / HOUR_MS


class Yard:
    def __init__(self, date_s=1_800_000_000, **settings):
        self.now_ms, self.date_s, self.loads, self.totals_w = 0, date_s, {}, []
        self.store, self.settings = vouch(Store(None)), settings
        self.restart()

    def restart(self, **changes):
        self.store.forget_uncommitted()
        self.settings |= changes
        clock = WallClock(lambda: self.date_s + self.now_ms / 1000, self.now_ms)
        self.site = Site(site_settings(**self.settings), self.store, clock, self.now_ms)

    def ask(self, **command):
        """Returns the site's answer to an operator's command."""
        self.site.receive("gridhop/v1/sites/x/command/op", json.dumps(command).encode(), self.now_ms)
        messages = self.site.tick(self.now_ms)
        for message in messages:
            self._deliver(message)
        return next(decode(m.payload, Answer, 2**20) for m in messages if m.topic.endswith("/op/answer/x"))

    def add(self, name, **traits):
        self.loads[name] = Load(self, name, **traits)
        return self.loads[name]

    def run(self, seconds, step_s=1, each=lambda: None):
        for _ in range(round(seconds / step_s)):
            each()
            for _round in range(3):  # report, lower, confirm, raise
                for load in self.loads.values():
                    load.agent.tick(self.now_ms)
                for message in self.site.tick(self.now_ms):
                    self._deliver(message)
            for load in self.loads.values():
                load.step(step_s)
            self.totals_w.append(sum(load.draws[-1] for load in self.loads.values()))
            self.now_ms += step_s * 1000

    def _deliver(self, message):
        _, _, kind, name, what, *_ = message.topic.split("/")
        if what == "status":
            self.status = json.loads(message.payload)
        elif what == "plan":
            self.plan = json.loads(message.payload)
        elif what == "supply":
            self.supply = json.loads(message.payload)
        elif kind == "devices" and name in self.loads:
            self.loads[name].grants.append(json.loads(message.payload))
            self.loads[name].agent.receive(message.topic, message.payload, self.now_ms)


class House:
    """Other load in a yard, and a meter over both it and the devices, whose readings are `age_s` old."""

    def __init__(self, yard, other_w, period_s=1, age_s=0, changes_only=False):
        self.yard, self.other_w, self.totals_w = yard, other_w, []
        self._period_s, self._age_s, self._changes_only, self._told_w = period_s, age_s, changes_only, None

    def run(self, seconds):
        self.yard.run(seconds, each=self._read)

    def _read(self):
        self.totals_w.append(self.other_w + sum(load.draws[-1] for load in self.yard.loads.values() if load.draws))
        reading_w = self.totals_w[max(0, len(self.totals_w) - 1 - self._age_s)]
        if (len(self.totals_w) - 1) % self._period_s == 0 and not (self._changes_only and reading_w == self._told_w):
            self._told_w = reading_w
            self.yard.site.receive("house/power", str(reading_w).encode(), self.yard.now_ms)
