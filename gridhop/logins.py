"""An installation's logins: one owner-only file each, format 1, so that a host can be given just those it needs."""

import dataclasses
import re
import secrets
from pathlib import Path
from typing import Annotated, Literal

from msgspec import Meta, Struct

from aggregator_service.errors import InputError
from aggregator_service.mqtt.broker_address import BrokerAddress
from aggregator_service.protocol.ids import ID_PATTERN, ID_RULE
from aggregator_service.protocol.messages import Id, encode
from aggregator_service.settings.config import Config
from aggregator_service.settings.documents import read_json, to_record
from aggregator_service.settings.files import read_text, write_atomically

FORMAT = 1
OPERATOR = "operator"
PASSWORD_DIGITS = 32  # suits OCPP 1.6, which asks for 16 to 20 bytes, and 2.0.1, which asks for 16 to 40 characters

Role = Literal["device", "site", "operator", "viewer", "home", "meter", "bridge", "charger", "relay"]


class Login(Struct, frozen=True, omit_defaults=True):
    format: Annotated[int, Meta(ge=FORMAT, le=FORMAT)]
    name: Id
    role: Role
    password: Annotated[str, Meta(pattern=r"^[!#-\[\]-~]{8,200}\Z")]
    site: Id | None = None  # the site of a meter's login

    def __repr__(self) -> str:
        return f"Login({self.name}, {self.role})"


class Logins:
    def __init__(self, config: Config) -> None:
        self.folder = Path(config.state_dir) / "logins"
        self._config = config

    def path(self, name: str) -> Path:
        if not re.match(ID_PATTERN, name):
            raise InputError(f"name: expected {ID_RULE}, got {name!r}")
        return self.folder / f"{name}.json"

    def all(self) -> list[Login]:
        return [self.get(path.stem) for path in sorted(self.folder.glob("[!.]*.json"))]

    def get(self, name: str, role: Role | None = None) -> Login:
        path = self.path(name)
        if not path.exists():
            raise InputError(f"{path}: there is no login for {name}; `gridhop init` or `gridhop user add` makes it")
        login = to_record(read_json(path), Login, path)
        if login.name != name or role not in (None, login.role):
            raise InputError(f"{path}: the name is taken by the {login.role} {login.name}")
        return login

    def add(self, name: str, role: Role, site: str | None = None) -> Login:
        if self.path(name).exists():
            raise InputError(f"name: there is a login for {name} already")
        return self._write(Login(FORMAT, name, role, _new_password(PASSWORD_DIGITS), site))

    def ensure(self, name: str, role: Role, digits: int | None = None) -> Login:
        """An existing login is kept, unless `digits` asks for a password of another length."""
        if self.path(name).exists() and digits in (None, len((login := self.get(name, role)).password)):
            return login
        return self._write(Login(FORMAT, name, role, _new_password(digits or PASSWORD_DIGITS)))

    def brokers(self, name: str) -> list[BrokerAddress]:
        """Return the brokers' addresses with this user's login, unless every URL holds a login of its own."""
        addresses = self._config.broker.addresses()
        if all(address.username for address in addresses):
            return addresses
        password = self.get(name).password
        return [dataclasses.replace(address, username=name, password=password) for address in addresses]

    def _write(self, login: Login) -> Login:
        self.folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        write_atomically(self.path(login.name), encode(login), private=True)
        return login


def _new_password(digits: int) -> str:
    """Hexadecimal digits, with no zero byte: a charger that turns the key into bytes might end it there."""
    return bytes(1 + secrets.randbelow(255) for _ in range(digits // 2)).hex()


def read_secret(config: Config, name: str) -> str:
    """A random token in the state folder, made on first use."""
    path = Path(config.state_dir) / name
    if not path.exists():
        write_atomically(path, secrets.token_urlsafe(18) + "\n", private=True)
    if len(token := read_text(path).strip()) < 12:
        raise InputError(f"{path}: a token needs at least 12 characters; delete the file to get a new one")
    return token
