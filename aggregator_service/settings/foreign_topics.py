"""Validates the topics and brokers of third-party devices and services, such as meters and relays."""

from pathlib import Path

from aggregator_service.errors import InputError
from aggregator_service.mqtt.broker_address import BrokerAddress, is_loopback, parse_url
from aggregator_service.protocol.topics import ROOT

_SPECIAL = '+#*>"\\'  # characters that are special to MQTT, to the embedded broker, or inside a poll's JSON


def check_topic(key: str, topic: str) -> None:
    """Refuse a topic unless it can be written literally in the access rules of Mosquitto and the embedded broker."""
    if special := next((char for char in topic if char in _SPECIAL or not char.isprintable()), None):
        cause = f"without wildcards or {special!r}"
    elif not topic or topic != topic.strip():
        cause = "not empty, and without a space at either end"
    elif topic.startswith(("$", f"{ROOT}/")):
        cause = f"outside {ROOT}/ and the broker's own $ topics"
    else:
        return
    raise InputError(f"{key}: expected one topic, {cause}, got {topic!r}")


def check_filter(key: str, name: str) -> None:
    """Refuse a filter unless it is a single topic, or a topic followed by `/#`."""
    check_topic(key, name.removesuffix("#"))
    if name.endswith("#") and (not name.endswith("/#") or f"{ROOT}/".startswith(name[:-1])):
        raise InputError(f"{key}: expected a topic, or one that ends in /#, outside {ROOT}/, got {name!r}")


def other_broker(url: str | None, ca: str | None, *, allow_plaintext: bool) -> BrokerAddress | None:
    """Parse a `broker` setting; None means the site's own broker.

    No error repeats the URL, which may hold a password.
    """
    if url is None:
        if ca is not None:
            raise InputError("ca: can only be set together with `broker`")
        return None
    if "@" in url and set(url.partition("://")[2].rpartition("@")[0]) & set("/?#[]"):
        raise InputError("broker: in a login, write / ? # [ ] as %2F %3F %23 %5B %5D")
    address = parse_url(url, "broker", Path(ca) if ca else None)
    if ca and not address.tls:
        raise InputError("ca: can only be set with a `broker` that starts with mqtts://")
    if not (address.tls or allow_plaintext or is_loopback(address.host)):
        raise InputError(
            f"broker: {address.host} is beyond loopback, so it needs mqtts://, or allow_plaintext = true beside it"
        )
    return address
