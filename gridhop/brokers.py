"""Running an installation's broker, NATS or Mosquitto, with its logins and access rules."""

import asyncio
import logging
import os
import shutil
import signal
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from aggregator_service.config import Config
from aggregator_service.errors import InputError, RunError
from gridhop.access import nats_users, tls_files, write_mosquitto_files
from gridhop.embedded_broker import nats_server, nats_settings, write_nats_settings
from gridhop.logins import Logins
from gridhop.processes import Process, child

log = logging.getLogger(__name__)


def nats_folder(config: Config) -> Path:
    return Path(config.state_dir) / "nats"


def secured_nats_settings(config: Config) -> dict[str, Any]:
    address = config.broker.addresses()[0]
    settings = nats_settings(nats_folder(config), config.broker.listen or address.host, address.port)
    settings["authorization"] = {"users": nats_users(Logins(config).all(), config), "timeout": 10}
    if address.tls:
        certificate, key = tls_files(config)
        settings["mqtt"]["tls"] = {"cert_file": certificate, "key_file": key, "timeout": 10}  # a board is slow
    return settings


@contextmanager
def run_broker(config: Config, *, mosquitto: bool) -> Iterator[Process]:
    if not mosquitto:
        server = nats_server(nats_folder(config), secured_nats_settings(config))
    elif binary := shutil.which("mosquitto", path=f"{os.environ.get('PATH', '')}:/usr/sbin:/usr/local/sbin"):
        if config.broker.addresses()[0].tls:
            tls_files(config)
        server = child([binary, "-c", str(write_mosquitto_files(Logins(config).all(), config))])
    else:
        raise RunError("--mosquitto: it is not installed; on Debian, `apt-get install mosquitto`")
    with server as process:
        yield process


async def follow_logins(config: Config, broker: Process, *, mosquitto: bool) -> None:
    """Has the broker read its rules again whenever a login is added or removed. Never returns."""
    logins = Logins(config)
    seen = None  # the first pass catches a change that was made while the broker started
    while True:
        await asyncio.sleep(0.5)
        if (changed := logins.folder.stat().st_mtime_ns) == seen:
            continue
        seen = changed
        try:
            if mosquitto:
                write_mosquitto_files(logins.all(), config)
            else:
                write_nats_settings(nats_folder(config), secured_nats_settings(config))
        except InputError as error:
            log.error("the logins stay as they were: %s", error)
        else:
            broker.send_signal(signal.SIGHUP)
