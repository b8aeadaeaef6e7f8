"""A copy of a recorded `car-park/` folder, run by the real commands on free ports and on a chosen date."""

import csv
import io
import json
import re
import sys
import time
from contextlib import ExitStack
from urllib.parse import urlsplit

from tests.release.charger import Charger
from tests.release.processes import start
from tests.release.releases import HERE
from tests.support.probe import Probe
from tests.support.tools import accepts_connections, reserve_port, wait_for
from tests.support.web import Web

HOUR_S, DAY_S = 3600, 86_400
MONDAY_S = 1_799_622_000  # 11 January 2027, 00:00 in Oslo
FRIDAY_S = MONDAY_S + 4 * DAY_S
PLUGGED_IN_S = FRIDAY_S + 8 * HOUR_S  # when the recorded bridge and portal were started
RESUMED_S = PLUGGED_IN_S + 120  # when tests start them again
_PORTS = {"broker": 1883, "bridge": 9001, "dashboard": 8081}  # as configured


def printed_logins(text):
    """The table of `gridhop bridge list`, as the address and password of each user name."""
    return {name: (address, password) for name, address, password, *_ in map(str.split, text.splitlines()[1:])}


class CarPark(Web):
    def __init__(self, folder, stack, date_s):
        self.folder, self._stack, self._ahead_s = folder, stack, date_s - time.time()
        self.ports, self._running = {part: reserve_port() for part in _PORTS}, {}
        self.config, self.url = folder / "gridhop.toml", f"http://127.0.0.1:{self.ports['dashboard']}"
        free = {str(port): str(self.ports[part]) for part, port in _PORTS.items()}
        text, count = re.subn(rf"\b({'|'.join(free)})\b", lambda port: free[port[0]], self.config.read_text())
        assert count == len(free)
        self.config.write_text(text)

    @property
    def token(self):
        return (self.folder / "state" / "dashboard.token").read_text().strip()

    def date_s(self):
        return time.time() + self._ahead_s

    def start(self, *commands, release=None):
        """Starts `broker`, `serve`, `bridge` or `dashboard`, from an `Export` or from today's code."""
        python = release.python() if release else [sys.executable, "-P"]
        for name in commands:
            arguments = [HERE / "shifted_clock.py", self._ahead_s, name, "-c", self.config]
            arguments += ["--site", "x"] * (name == "serve")
            self._running[name] = self._stack.enter_context(ExitStack())
            start(self._running[name], [*python, *map(str, arguments)], self.folder / f"{name}.log")
        for name in self.ports.keys() & set(commands):
            log = self.folder / f"{name}.log"
            wait_for(lambda name=name: accepts_connections(self.ports[name]), what=log.read_text)
        return self

    def stop(self, *commands):
        for name in commands:
            self._running.pop(name).close()

    def probe(self, name, *filters):
        password = json.loads((self.folder / "state" / "logins" / f"{name}.json").read_text())["password"]
        return self._stack.enter_context(Probe(self.ports["broker"], *filters, login=(name, password)))

    def charger(self, user, password=None, abilities=None):
        """Connects with what the release's `gridhop bridge list` printed, but for the port."""
        address, printed = printed_logins((self.folder / "bridge-list.txt").read_text())[user]
        url = urlsplit(address)._replace(netloc=f"127.0.0.1:{self.ports['bridge']}").geturl()
        return self._stack.enter_context(Charger(url, user, password or printed, self.date_s, abilities))

    def wait_get(self, path, condition=lambda _answer: True):
        """The first JSON answer of the portal that meets the condition."""
        answers = []

        def is_met():
            answers.append(self.call("GET", path))
            if answers[-1][0] == 200 and condition(json.loads(answers[-1][1])):
                return True
            time.sleep(0.2)  # a driver's link allows five reads a second
            return False

        wait_for(is_met, what=lambda: f"{path}; the last answer was {answers[-1]}")
        return json.loads(answers[-1][1])

    def rows(self, path):
        status, text = self.call("GET", path)
        assert status == 200, text
        return list(csv.DictReader(io.StringIO(text.removeprefix("\ufeff"))))


def page_of(url):
    """The path at which the portal serves a printed link, whose address is that of a proxy."""
    return url.removeprefix("https://charge.example/yard")
