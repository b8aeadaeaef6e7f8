"""The MQTT topics that a device uses. docs/protocol.md lists all topics."""

ROOT = "gridhop/v1/"


def to_site(site: str, kind: str, device: str) -> str:
    return f"{ROOT}sites/{site}/{kind}/{device}"


def of_site(site: str, kind: str) -> str:
    return f"{ROOT}sites/{site}/{kind}"


def inbox(device: str) -> str:
    return f"{ROOT}devices/{device}/#"


def answers(device: str) -> str:
    return f"{ROOT}answers/{device}"


def presence(device: str) -> str:
    return f"{ROOT}presence/{device}"
