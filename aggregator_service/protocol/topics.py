"""The topics of protocol version 1. Pass "+" for a level to get a filter."""

ROOT = "gridhop/v1"


def of_site(site: str, kind: str) -> str:
    """`status`, `supply`, `plan`, `routes` and `claim` from a site."""
    return f"{ROOT}/sites/{site}/{kind}"


def to_site(site: str, kind: str, sender: str) -> str:
    """`report` and `reserve` from a device, `command` from an operator."""
    return f"{ROOT}/sites/{site}/{kind}/{sender}"


def to_device(device: str, kind: str, site: str) -> str:
    """`grant`, `refusal` and `reservation` from a site, and its `answer` to an operator."""
    return f"{ROOT}/devices/{device}/{kind}/{site}"


def command(device: str) -> str:
    return f"{ROOT}/devices/{device}/command"


def answers(device: str) -> str:
    return f"{ROOT}/answers/{device}"


def bridge_status() -> str:
    return f"{ROOT}/bridge/status"


def demo(kind: str) -> str:
    """`command`, `answer` and `status`; only `gridhop demo` and the dashboard use these."""
    return f"{ROOT}/demo/{kind}"


def presence(device: str) -> str:
    return f"{ROOT}/presence/{device}"


def levels(topic: str) -> list[str]:
    """Return a topic's levels below the root, or an empty list for a topic that is not Gridhop's."""
    return topic[len(ROOT) + 1 :].split("/") if topic.startswith(ROOT + "/") else []
