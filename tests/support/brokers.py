"""Real brokers on loopback, which a test can kill and start again."""

import getpass
from contextlib import ExitStack

from gridhop.brokers.embedded import nats_server, nats_settings
from gridhop.processes import child
from tests.support.tools import REPOSITORY, accepts_connections, reserve_port, tool, wait_for

KINDS = ["nats", "mosquitto"]


class Broker:
    """Open to anyone, as a broker that a user brings may be."""

    def __init__(self, kind, folder, extra=""):
        self.kind, self.folder, self.port = kind, folder, reserve_port()
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self._extra = extra  # lines for Mosquitto
        self._running = ExitStack()

    def start(self):
        self.folder.mkdir(exist_ok=True)
        if self.kind == "nats":
            server = nats_server(self.folder, nats_settings(self.folder, "127.0.0.1", self.port))
        else:
            settings = self.folder / "mosquitto.conf"
            ours = (REPOSITORY / "broker" / "mosquitto.conf").read_text().replace("allow_anonymous false", "")
            listener = f"allow_anonymous true\nlistener {self.port} 127.0.0.1"
            settings.write_text(f"{ours}\nuser {getpass.getuser()}\nlog_dest none\n{listener}\n{self._extra}")
            server = child([tool("mosquitto"), "-c", str(settings)])
        self.process = self._running.enter_context(server)
        wait_for(lambda: accepts_connections(self.port))
        return self

    def kill(self):
        self.process.kill()
        self.stop()

    def stop(self):
        self._running.close()
