"""Running an installation's broker, NATS or Mosquitto, with its logins and access rules."""

import asyncio
import logging
import os
import shutil
import signal
import socket
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from msgspec.structs import replace

from aggregator_service.errors import InputError, RunError
from aggregator_service.mqtt.broker_address import is_loopback
from aggregator_service.settings.config import Config, load_config
from gridhop.brokers.access_rules import fits_nats, foreign_topics, nats_users, tls_files, write_mosquitto_files
from gridhop.brokers.embedded import nats_server, nats_settings, write_nats_settings
from gridhop.logins import Logins, read_secret
from gridhop.processes import Process, child

log = logging.getLogger(__name__)


def mosquitto_program() -> str:
    if program := shutil.which("mosquitto", path=f"{os.environ.get('PATH', '')}:/usr/sbin:/usr/local/sbin"):
        return program
    raise RunError("--mosquitto: Mosquitto is not installed; on Debian, `apt-get install mosquitto`")


def is_ours_to_start(config: Config) -> bool:
    """Whether Gridhop should start the broker: it is on this machine, uses Gridhop's logins, and is not running."""
    (address, *others), listen = config.broker.addresses(), config.broker.listen
    if others or address.username or config.broker.cluster_ports or not (listen or is_loopback(address.host)):
        return False
    try:
        host = "127.0.0.1" if listen in ("0.0.0.0", "::") else listen or address.host
        socket.create_connection((host, address.port), timeout=2).close()
    except OSError:
        return True
    return False


class Broker:
    def __init__(self, config: Config, *, mosquitto: bool = False, node: int | None = None) -> None:
        """`node` is this broker's place, from 1, among the configured URLs of a cluster of embedded brokers."""
        nodes = len(config.broker.cluster_ports)
        if (node is None) != (not nodes or mosquitto) or (node and node > nodes):
            raise InputError(
                f"--node: expected one of the {nodes} nodes in broker.cluster_ports; leave it out for Mosquitto"
            )
        self.address = config.broker.addresses()[(node or 1) - 1]
        self._config, self._mosquitto, self._node = config, mosquitto, node
        self._folder = Path(config.state_dir) / f"nats{node or ''}"

    @contextmanager
    def run(self) -> Iterator[Process]:
        if not self._mosquitto:
            server = nats_server(self._folder, self._nats_settings())
        else:
            program = mosquitto_program()
            if self.address.tls:
                tls_files(self._config)
            server = child([program, "-c", str(write_mosquitto_files(Logins(self._config).all(), self._config))])
        with server as process:
            yield process

    async def follow_rules(self, process: Process, path: Path) -> None:
        """Make the broker reload its rules whenever the logins or the configuration at `path` change. Never returns."""
        logins = Logins(self._config)
        applied = before = None  # the first pass catches a change that was made while the broker started
        while True:
            await asyncio.sleep(0.25)
            present = (_version(logins.folder), _version(path))
            is_settled, before = present[1] == (before and before[1]), present  # an editor may still be writing
            if present == applied or not is_settled:
                continue
            if applied is None or present[1] != applied[1]:
                self._read_sites(path)
            applied = present
            try:
                if self._mosquitto:
                    write_mosquitto_files(logins.all(), self._config)
                else:
                    write_nats_settings(self._folder, self._nats_settings())
            except InputError as error:
                log.error("the logins stay as they were: %s", error)
            else:
                process.send_signal(signal.SIGHUP)

    def _read_sites(self, path: Path) -> None:
        """Reload the configuration, except for the broker's own settings, which need a restart."""
        try:
            self._config = replace(load_config(path), broker=self._config.broker, state_dir=self._config.state_dir)
        except InputError as error:
            log.error("the meters' topics stay as they were: %s", error)
            return
        for site in () if self._mosquitto else self._config.sites:
            topics = (topic for topics in foreign_topics(site).values() for topic in topics)
            if unfit := next((topic for topic in topics if not fits_nats(topic)), None):
                log.error(
                    "%s: the embedded broker cannot carry the space in %r; rename it, or use --mosquitto",
                    site.id,
                    unfit,
                )

    def _nats_settings(self) -> dict[str, Any]:
        config, broker = self._config, self._config.broker
        settings = nats_settings(self._folder, broker.listen or self.address.host, self.address.port)
        settings["authorization"] = {"users": nats_users(Logins(config).all(), config), "timeout": 10}
        tls: dict[str, Any] = {}
        if self.address.tls:
            certificate, key = tls_files(config)
            tls = {"cert_file": certificate, "key_file": key, "timeout": 10}  # a board's handshake is slow
            settings["mqtt"]["tls"] = tls
        if self._node:
            secret = read_secret(config, "cluster.secret")
            peers = zip(broker.addresses(), broker.cluster_ports, strict=True)
            settings["server_name"] = f"gridhop-{self._node}"
            settings["cluster"] = {
                "name": "gridhop",
                "host": settings["mqtt"]["host"],
                "port": broker.cluster_ports[self._node - 1],
                "authorization": {"user": "node", "password": secret},
                "routes": [f"nats://node:{secret}@{peer.host}:{port}" for peer, port in peers],
                **({"tls": tls | ({"ca_file": broker.ca} if broker.ca else {})} if tls else {}),
            }
        return settings


def _version(path: Path) -> tuple[int, ...]:
    try:
        status = path.stat()
    except OSError:
        return ()
    return status.st_mtime_ns, status.st_size
