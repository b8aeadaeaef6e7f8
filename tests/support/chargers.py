"""An installation with chargers, run by the real commands, and simulated chargers on real WebSockets."""

import asyncio
import threading

import aiohttp

from aggregator_service.settings.config import load_config
from gridhop import installation
from gridhop.logins import Logins
from sim_devices.chargers.client import ChargerClient
from tests.support.secured import Secured
from tests.support.tools import accepts_connections, reserve_port, wait_for


class WithChargers(Secured):
    """`depot` has a fuse, and `entries` are appended to the configuration."""

    def __init__(self, kind, folder, spawn, stack, entries, fuse_a=25, ocpp="", site="", **settings):
        self.ocpp_port = reserve_port()

        def edit(text):
            circuits = f'cap_kw = 150\ncircuits = [{{ id = "main", max_a = {fuse_a} }}]\n{site}'
            listen = f'[ocpp]\nlisten = "127.0.0.1:{self.ocpp_port}"\nreading_seconds = 1\n{ocpp}'
            return f"{text.replace('cap_kw = 50', circuits, 1)}\n{listen}\n{entries}".replace("# timezone", "timezone")

        super().__init__(kind, folder, spawn, stack, edit, devices=0, **settings)
        self.logins = Logins(installation.complete(load_config(self.path)))
        self.running = {}

    def start(self, *parts):
        for part in parts or ("broker", "site", "bridge"):
            if part == "broker":
                self.running[part] = self.start_broker()
            else:
                self.running[part] = self.spawn(*{"site": ("serve", "--site", "depot"), "bridge": ("bridge",)}[part])
        return self

    def wait_for_bridge(self):
        wait_for(lambda: accepts_connections(self.ocpp_port))
        return self

    def client(self, id, traits, port=None, scheme="ws", tls=None):
        url = f"{scheme}://127.0.0.1:{port or self.ocpp_port}/ocpp/j/{id}"
        return ChargerClient(traits, url, self.logins.get(id).password, tls)


def entry(id, more=""):
    return f'[[chargers]]\nid = "{id}"\nsite = "depot"\nmax_a = 16\nmin_off_seconds = 0\n{more}\n'


class Running:
    """Runs clients on a thread, and calls `watch` there between their steps."""

    def __init__(self, clients, watch=lambda: None):
        self._clients, self._watch, self._error = clients, watch, None
        self._loop, self._stop = asyncio.new_event_loop(), threading.Event()
        self._thread = threading.Thread(target=self._loop.run_until_complete, args=(self._run(),), daemon=True)

    def do(self, action, *arguments):
        done = threading.Event()
        self._loop.call_soon_threadsafe(lambda: (action(*arguments), done.set()))
        assert done.wait(30), self._error

    async def _run(self):
        try:
            async with aiohttp.ClientSession() as session, asyncio.TaskGroup() as group:
                tasks = [group.create_task(client.run(session)) for client in self._clients]
                while not self._stop.is_set():
                    self._watch()
                    await asyncio.sleep(0.05)
                for task in tasks:
                    task.cancel()
        except Exception as error:
            self._error = error

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._stop.set()
        self._thread.join()
        self._loop.close()
        if self._error:
            raise self._error
