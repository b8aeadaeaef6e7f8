"""A tight site with prices and a roomy one beside it, with simulated chargers, started by `gridhop run`."""

import json
import time

from aggregator_service.settings.config import load_config
from gridhop.logins import Logins
from sim_devices.chargers.client import ChargerClient
from sim_devices.chargers.traits import ChargerTraits
from sim_devices.physics.car import Car, CarTraits
from tests.support.chargers import Running
from tests.support.tools import accepts_connections, reserve_port, wait_for
from tests.support.web import Web

MARKUP = '<img src=x onerror="document.title=1"><b>&amp;'
CHARGERS = {"cp1": "depot", "cp2": "depot", "cp3": "mall"}


def hour_from_now(hours):
    return time.strftime("%H:%M", time.gmtime(time.time() + 3600 * hours))


class TwoCarParks(Web):
    """Power is cheap from the third to the ninth hour from now."""

    def __init__(self, folder, spawn, stack):
        self.path, self._spawn, self._stack = folder / "gridhop.toml", spawn, stack
        self.port, self.ocpp_port, self.web_port = reserve_port(), reserve_port(), reserve_port()
        self.url = f"http://127.0.0.1:{self.web_port}"

    def write(self, more=""):
        cheap = f'{{ from = "{hour_from_now(3)}", to = "{hour_from_now(9)}", price_per_kwh = 0.1 }}'
        chargers = "".join(
            f'[[chargers]]\nid = "{id}"\nsite = "{site}"\nmax_a = 16\nmin_off_seconds = 0\n'
            + f"name = {json.dumps(MARKUP)}\n" * (id == "cp2")
            for id, site in CHARGERS.items()
        )
        self.path.write_text(f"""
            format = 1
            timezone = "UTC"
            lease_seconds = 6
            fleet.devices = 0
            broker.url = "mqtt://127.0.0.1:{self.port}"
            ocpp = {{ listen = "127.0.0.1:{self.ocpp_port}", reading_seconds = 1 }}
            routes = [{{ from = "depot", to = "mall", minutes = 5, kwh = 0.5 }}]
            [[sites]]
            id = "depot"
            cap_kw = 12
            circuits = [{{ id = "main", max_a = 20 }}]
            tariff = {{ price_per_kwh = 0.4, periods = [{cheap}], currency = "EUR" }}
            [[sites]]
            id = "mall"
            cap_kw = 50
            {chargers}
            {more}
        """)
        return self

    def start(self, more=""):
        self.process = self._spawn("run", "-c", self.write(more).path, "--port", self.web_port)
        wait_for(lambda: accepts_connections(self.ocpp_port) and accepts_connections(self.web_port))
        self.logins = Logins(load_config(self.path))
        self.token = (self.path.parent / "gridhop-state/dashboard.token").read_text().strip()
        url = f"ws://127.0.0.1:{self.ocpp_port}"
        clients = {
            id: ChargerClient(ChargerTraits(max_a=16), f"{url}/{id}", self.logins.get(id).password) for id in CHARGERS
        }
        self.chargers = {id: client.charger for id, client in clients.items()}
        self._running = self._stack.enter_context(Running(list(clients.values())))
        wait_for(lambda: all(charger.profiles.writes for charger in self.chargers.values()))
        wait_for(lambda: self.get("/api/overview")["counts"]["idle"] == len(CHARGERS))
        return self

    def do(self, action, *arguments):
        self._running.do(action, *arguments)

    def plug_in(self, id, tag):
        self._running.do(self.chargers[id].plug_in, Car(CarTraits(top_w=11_040)), 3, tag)
        wait_for(lambda: self.device(id)["open"] and self.device(id)["tag"] == tag)

    def unplug(self, id):
        self._running.do(self.chargers[id].unplug)
        wait_for(lambda: self.device(id)["state"] == "idle")

    def device(self, id):
        return self.get(f"/api/devices?q={id}")["devices"][0]

    def link(self, id):
        return self.get(f"/api/links?device={id}")["links"][0]["url"].removeprefix(self.url)

    def amps(self, id):
        return round(max(self.chargers[id].outlets[0].currents_a))
