"""Works out the topic and JSON path of each of a meter's figures, from its kind's keys and its own."""

import re
import tomllib
from collections.abc import Mapping, Sequence
from functools import cache
from importlib.resources import files
from typing import Any, Literal

import msgspec
from msgspec import Struct

from aggregator_service.errors import InputError, suggest
from aggregator_service.settings.foreign_topics import check_filter, check_topic

TOTAL = 0  # the channel of the sum; 1 to 3 are the site's phases

Quantity = Literal["power", "export", "current"]
Slot = tuple[Quantity, int]  # one figure of a meter: a quantity and its channel

_OF_PHASES: tuple[Quantity, ...] = ("power", "export", "current")
_CHOICES = re.compile(r"\{([^{}]*,[^{}]*)\}")


class Place(Struct, frozen=True):
    topic: str  # empty for Modbus
    path: str


class Poll(Struct, frozen=True):
    topic: str
    payload: str = ""
    subscription: str | None = None  # the meter's own subscription, if that is wider than the topic


class Layout(Struct, frozen=True, kw_only=True):
    places: dict[Slot, tuple[Place, ...]]  # for each figure, the places where it may arrive
    negated: frozenset[int]  # the channels whose sign is reversed
    alive: tuple[str, ...]  # topics on which any message shows that the source works
    polls: tuple[Poll, ...]
    battery: tuple[Place, ...] = ()  # where a battery's power may arrive

    @property
    def topics(self) -> list[str]:
        topics = (place.topic for places in (*self.places.values(), self.battery) for place in places if place.topic)
        return list(dict.fromkeys([*topics, *self.alive]))

    @property
    def per_phase(self) -> bool:
        return any(channel != TOTAL for _, channel in self.places)


@cache
def kinds() -> dict[str, dict[str, Any]]:
    return tomllib.loads(files(__package__).joinpath("meter_kinds.toml").read_text())


def kind_named(name: str | None) -> dict[str, Any]:
    if name is not None and name not in kinds():
        raise InputError(f"kind: unknown kind {name!r}{suggest(name, kinds())}")
    return {} if name is None else kinds()[name]


def lay_out(own: Mapping[str, Any], kind: Mapping[str, Any]) -> Layout:
    """Build a meter's layout. `own` holds the keys of the meter's entry, which override those of its `kind`."""
    keys, phases = {**kind, **own}, own["phases"]
    if own["field"] or "total" in own or own.get("power"):  # a kind's figures do not mix with a user's
        keys |= {key: own.get(key) for key in ("total", "total_export")}
    if "power" in own:
        keys |= {key: own.get(key) for key in ("export", "current")}
    names = _Names(_prefix(own["topic"], kind), () if "modbus" in own else _listed(keys.get("messages", "{topic}")))
    places: dict[Slot, tuple[Place, ...]] = {}
    for key in _OF_PHASES:
        texts = _listed(keys.get(key))
        if texts and key in own and len(texts) != len(phases):
            raise InputError(f"{key}: expected one for each of the phases {list(phases)}, got {len(texts)}")
        places |= {(key, phase): names.places(key, text) for phase, text in zip(phases, texts, strict=False)}
    if keys.get("total") is not None:
        if own["field"]:
            raise InputError("total: set either `total` or `field`, not both")
        places["power", TOTAL] = names.places("total", keys["total"])
    elif own["field"] or not (places or kind):
        places["power", TOTAL] = names.in_messages(own["field"])
    elif not places:
        raise InputError("power: this kind has no total, so set `power` or `field`")
    if keys.get("total_export") is not None:
        places["export", TOTAL] = names.places("total_export", keys["total_export"])
    for quantity, channel in places:
        if quantity == "export" and ("power", channel) not in places:
            raise InputError("export: needs `power` too" if channel else "total_export: needs `total` or `field` too")
    polls = msgspec.convert(keys.get("poll", ()), tuple[Poll, ...], from_attributes=True)
    return Layout(
        negated=_invert(places, keys.get("invert", False), phases),
        places=places,
        alive=tuple(names.topic("alive", text) for text in _listed(keys.get("alive"))),
        polls=tuple(names.poll(poll, text) for poll in polls for text in _listed(poll.topic)),
        battery=names.battery(own["battery"].topic, own["battery"].field) if "battery" in own else (),
    )


class _Names:
    """Turns a layout's texts into topics and paths.

    `{topic}` is filled in last, so that nothing in a user's topic is mistaken for notation.
    """

    def __init__(self, prefix: str, messages: Sequence[str]) -> None:
        self._prefix, self._messages = prefix, messages

    def topic(self, key: str, text: str) -> str:
        check_topic(key, topic := self._filled(text))
        return topic

    def places(self, key: str, text: str) -> tuple[Place, ...]:
        places: list[Place] = []
        for option in text.split(" | "):
            topic, mark, path = option.partition("#")
            is_topic = mark or "{topic}" in topic
            places += [Place(self.topic(key, topic), path)] if is_topic else self.in_messages(option)
        return tuple(places)

    def in_messages(self, path: str) -> tuple[Place, ...]:
        roots = [text.partition("#") for text in self._messages]
        places = (Place(self.topic("messages", topic), f"{root}.{path}" if root else path) for topic, _, root in roots)
        return tuple(places) or (Place("", path),)

    def battery(self, topic: str, path: str) -> tuple[Place, ...]:
        return (Place(self.topic("battery.topic", topic), path),) if topic else self.in_messages(path)

    def poll(self, poll: Poll, text: str) -> Poll:
        topic = self.topic("poll", text)
        check_filter("poll", subscription := self._filled(poll.subscription or text))
        return Poll(topic, self._filled(poll.payload), subscription)

    def _filled(self, text: str) -> str:
        return text.replace("{topic}", self._prefix)


def _listed(texts: str | Sequence[str] | None) -> list[str]:
    """Return the texts as a list, with `l{1,2}` expanded to `l1` and `l2`. Groups in one text expand together."""
    listed = []
    for text in [texts] if isinstance(texts, str) else texts or ():
        pieces = _CHOICES.split(text)
        groups = [piece.split(",") for piece in pieces[1::2]]
        for choices in zip(*groups, strict=False) if groups else [()]:
            pieces[1::2] = [choice.strip() for choice in choices]
            listed.append("".join(pieces))
    return listed


def _prefix(topic: str, kind: Mapping[str, Any]) -> str:
    """Return the value for `{topic}`, even if the user gave a whole topic, such as `tele/main/SENSOR` for `main`."""
    if texts := _listed(kind.get("messages") or kind.get("total") or kind.get("power")):
        head, _, tail = texts[0].partition("#")[0].partition("{topic}")
        return topic.removeprefix(head).removesuffix(tail or "/").removesuffix("/") or topic
    return topic


def _invert(
    places: dict[Slot, tuple[Place, ...]], invert: bool | Sequence[int], phases: Sequence[int]
) -> frozenset[int]:
    """Apply `invert` by swapping import and export where both are given. Return the other channels to negate."""
    channels = ({TOTAL, *phases} if invert else set()) if isinstance(invert, bool) else set(invert)
    if not isinstance(invert, bool) and channels:
        if not channels <= set(phases):
            raise InputError(f"invert: expected true, or some of the phases {list(phases)}, got {list(invert)}")
        if channels == set(phases):
            channels.add(TOTAL)
        elif ("power", phases[0]) not in places:
            raise InputError("invert: to invert only some phases, give `power` for each")
        else:  # the meter's own sum is wrong
            places.pop(("power", TOTAL), None)
            places.pop(("export", TOTAL), None)
    paired = {channel for channel in channels if ("export", channel) in places}
    for channel in paired:
        places["power", channel], places["export", channel] = places["export", channel], places["power", channel]
    return frozenset(channels - paired)
