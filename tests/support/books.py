"""A site with a tariff, a charger that reports what a test tells it to, and a meter."""

from datetime import datetime

from aggregator_service.protocol.messages import Command
from aggregator_service.settings.meters import MeterSettings
from tests.support.builders import SiteDriver, need, report

METER = MeterSettings("grid", 20, includes_devices=True, max_age_seconds=90)


def date_s(text):
    return datetime.fromisoformat(f"{text}+00:00").timestamp()


class Books:
    def __init__(self, tariff, start="2027-01-11T00:00", store=None, **settings):
        self.settings = {"tariff": tariff, "cap_w": 50_000, "lease_ms": 300_000} | settings
        self.store, self.date_s, self.seq = store, date_s(start), 0
        self.grid_w = None  # what the meter reads
        self.began_s, self.count_wh = {}, {}
        self.restart()

    def restart(self, after_s=0, **changes):
        if self.store:
            self.store.forget_uncommitted()
        self.settings |= changes
        self.date_s += after_s
        self.driver = SiteDriver(store=self.store, date_s=self.date_s, **self.settings)
        self.store = self.driver.store
        self.driver.tick(0)

    @property
    def now_ms(self):
        return round(1000 * (self.date_s - self.driver.date_s))

    def hear(self, topic, payload):
        self.driver.site.receive(topic, payload, self.now_ms)
        self.driver.tick(self.now_ms)

    def wait(self, minutes, each=lambda: None):
        for _ in range(minutes):
            self._read_meter()
            self.date_s += 60
            self.driver.tick(self.now_ms)
            each()

    def say(self, device="cp", **fields):
        self.seq += 1
        self.driver.say(device, report(self.seq, keeps_records=True, **fields), self.now_ms)

    def charge(self, minutes, power_w, id="r", tag="A", device="cp", asked_wh=90_000):
        """The charge goes on if it has begun before."""
        self.began_s.setdefault(id, self.date_s)

        def tell(added_wh=0):
            wh = self.count_wh[id] = self.count_wh.get(id, 0) + added_wh
            request = need(id=id, tag=tag, energy_wh=asked_wh, remaining_wh=max(0, asked_wh - round(wh)))
            self.say(device, mode_w=power_w, request=request, measured={"id": id, "wh": round(wh)})

        tell()
        self.wait(minutes, lambda: tell(power_w / 60))

    def unplug(self, id="r", tag="A", device="cp", **more):
        closed = {"id": id, "tag": tag, "delivered_wh": round(self.count_wh[id]), "asked_s": self.began_s[id]}
        self.say(device, request=None, closed=closed | {"ended_s": self.date_s} | more)

    def ask(self, do, **fields):
        return self.driver.site.accounts.answer(Command(do, **fields))

    def charges(self, **fields):
        return self.ask("charges", **fields).charges[::-1]

    def month(self, name=""):
        return self.ask("months", month=name).month

    def _read_meter(self):
        if self.grid_w is not None:
            self.hear("grid", str(self.grid_w).encode())
