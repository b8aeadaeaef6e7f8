"""A whole installation with its logins, run by the real commands."""

from aggregator_service.settings.config import load_config
from gridhop.logins import Logins
from tests.support.installations import install
from tests.support.probe import Probe
from tests.support.tools import accepts_connections, reserve_port, tool, wait_for


class Secured:
    def __init__(self, kind, folder, spawn, stack, edit=lambda text: text, **settings):
        self.kind, self.port, self._spawn, self._stack = kind, reserve_port(), spawn, stack
        self.path = install(folder, self.port, **settings)
        self.path.write_text(edit(self.path.read_text()))
        self.logins = Logins(load_config(self.path))
        if kind == "mosquitto":
            tool("mosquitto")

    def spawn(self, command, *arguments):
        return self._spawn(command, "-c", self.path, *arguments)

    def start_broker(self):
        process = self.spawn("broker", *["--mosquitto"] * (self.kind == "mosquitto"))
        wait_for(lambda: accepts_connections(self.port))
        return process

    def probe(self, name, *filters, **options):
        login = (name, self.logins.get(name).password)
        return self._stack.enter_context(Probe(self.port, *filters, login=login, **options))
