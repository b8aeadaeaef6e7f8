"""An installation on disk: the configuration file and the state folder beside it."""

import argparse
import fcntl
import re
import ssl
from collections.abc import Iterator
from contextlib import closing, contextmanager
from importlib.resources import files
from importlib.util import find_spec
from pathlib import Path

from aggregator_service.backup.state_folder import in_use, refuse_half_restored
from aggregator_service.errors import InputError, RunError
from aggregator_service.mqtt.broker_address import is_loopback
from aggregator_service.safety.stored_holds import vouch
from aggregator_service.scheduling.policies import DEFAULT_POLICY
from aggregator_service.settings.bridged import BRIDGE
from aggregator_service.settings.config import Config, load_config
from aggregator_service.settings.files import write_atomically
from aggregator_service.storage.store import Store
from gridhop.brokers.access_rules import write_mosquitto_files
from gridhop.demo.setup import demo_config
from gridhop.extras import require
from gridhop.logins import OPERATOR, Logins, read_secret
from sim_devices import weather
from sim_devices.fleet import device_names

DEMO_SPEED = 60


def add_config_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-c", "--config", type=Path, default=Path("gridhop.toml"), help="default: %(default)s")


def broker_table(tls_host: str | None) -> str:
    broker = 'url = "mqtt://127.0.0.1:1883"  # where `gridhop broker` listens, or any other MQTT 3.1.1 broker'
    if tls_host:
        names = (("ca", "ca.pem"), ("certificate", "broker.pem"), ("key", "broker.key"))
        broker = f'url = "mqtts://{tls_host}:8883"\nlisten = "0.0.0.0"  # every network of this machine'
        broker += "".join(f'\n{key} = "gridhop-state/tls/{name}"' for key, name in names)
    return broker


def template(tls_host: str | None = None, speed: int | None = None, *, demo: bool = False) -> str:
    broker = broker_table(tls_host)
    if demo:
        listen = f'listen = "{"0.0.0.0" if tls_host else "127.0.0.1"}:9000"'
        return demo_config(broker, DEFAULT_POLICY, speed or DEMO_SPEED, ocpp=listen if find_spec("ocpp") else None)
    text = files("gridhop").joinpath("template.toml").read_text().replace("speed = 1 ", f"speed = {speed or 1} ")
    return re.sub(r"(?m)^url = .*", broker, text)


def create(path: Path, text: str) -> Config:
    write_atomically(path, text)
    return complete(load_config(path))


def complete(config: Config) -> Config:
    """Make whatever the configuration needs and the state folder lacks.

    Nothing that exists is replaced, but for a charger's password whose `password_digits` has been changed.
    """
    state_dir, logins = Path(config.state_dir), Logins(config)
    refuse_half_restored(state_dir)
    try:
        if not (existed := logins.folder.exists()):
            state_dir.mkdir(mode=0o700, parents=True, exist_ok=True)
            logins.add(OPERATOR, "operator")
        for site in config.sites:
            # A site without a login cannot have run before, unless the broker's URL holds a login.
            has_login = logins.path(site.id).exists() or (existed and config.broker.addresses()[0].username)
            if not (has_login or _site_file(config, site.id, "db").exists()):
                _site_file(config, site.id, "new").touch()
            logins.ensure(site.id, "site")
        for name in device_names(config.fleet.devices):
            logins.ensure(name, "device")
        if config.fleet.weather and not logins.path(weather.LOGIN).exists():
            logins.add(weather.LOGIN, "meter", config.fleet.weather)
        if config.chargers or config.relays:
            logins.ensure(BRIDGE, "bridge")
        for charger in config.chargers:
            logins.ensure(charger.id, "charger", charger.password_digits)
        for relay in (relay for relay in config.relays if not relay.broker):
            logins.ensure(relay.id, "relay")
        read_secret(config, "cluster.secret")  # now, so that it is copied to every node with the logins
        write_mosquitto_files(logins.all(), config)
    except OSError as error:
        raise InputError(f"{state_dir}: cannot set it up: {error.strerror}") from error
    return config


def issue_certificate(config: Config, hosts: list[str]) -> Path:
    """Issue the broker's certificate for `hosts` and loopback, and return the folder that holds it."""
    require("cryptography", "tls")
    from gridhop.certificates import issue

    folder = Path(config.state_dir) / "tls"
    issue(folder, list(dict.fromkeys([*hosts, "localhost", "127.0.0.1"])))
    return folder


def bridge_tls(config: Config) -> ssl.SSLContext | None:
    if not (config.chargers and config.ocpp.needs_tls):
        return None
    pair = config.ocpp if config.ocpp.certificate else config.broker
    lack = "ocpp.listen: beyond loopback it needs `certificate` and `key` (`gridhop init --tls`), or allow_plaintext"
    return _server_tls(config, pair.certificate, pair.key, lack)


def dashboard_tls(config: Config, host: str, *, plaintext: bool) -> ssl.SSLContext | None:
    if plaintext or config.dashboard.plaintext or is_loopback(host):
        return None
    pair = config.dashboard if config.dashboard.certificate else config.broker
    lack = "--host: beyond loopback the dashboard needs the certificate of `gridhop init --tls`, or --plaintext"
    return _server_tls(config, pair.certificate, pair.key, lack)


def _server_tls(config: Config, certificate: str | None, key: str | None, lack: str) -> ssl.SSLContext:
    """Return a server's TLS context, by default with the certificate from `gridhop init --tls`.

    `lack` is the error message if there is no certificate at all.
    """
    if not certificate and (issued := Path(config.state_dir) / "tls/broker.pem").exists():
        certificate, key = str(issued), str(issued.with_suffix(".key"))
    if not (certificate and key):
        raise InputError(lack)
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    try:
        context.load_cert_chain(certificate, key)
    except OSError as error:
        raise InputError(f"{certificate}: cannot use it with its key: {error.strerror}") from error
    return context


@contextmanager
def open_store(config: Config, site: str) -> Iterator[Store]:
    """The store of a site or of the bridge, locked against a second process."""
    mark = _site_file(config, site, "new")
    try:
        mark.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        lock = _site_file(config, site, "lock").open("w")
    except OSError as error:
        raise RunError(f"{config.state_dir}: cannot write there: {error.strerror}") from error
    with lock, in_use(mark.parent):
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise RunError(
                "another bridge is running" if site == BRIDGE else f"another process already serves the site {site}"
            ) from None
        with closing(Store(_site_file(config, site, "db"))) as store:
            if mark.exists():  # `init` has only just made the site
                vouch(store)
                mark.unlink()
            yield store


def _site_file(config: Config, site: str, suffix: str) -> Path:
    return Path(config.state_dir) / f"{site}.{suffix}"
