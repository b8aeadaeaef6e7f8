"""Driving the site `x` of a configuration file."""

import json

from msgspec.structs import asdict

from tests.release.places import load_config
from tests.support.builders import SiteDriver


def configured_site(path, **options):
    return SiteDriver(**asdict(load_config(path).site_settings("x")) | {"plan_gap_ms": 0}, **options)


def command(site, now_ms=0, **fields):
    answer = site.say("operator", fields, now_ms, "command")["devices/operator/answer/x"]
    assert answer["ok"], answer
    return answer


def publish(site, topic, message, now_ms=0):
    """Delivers a message from outside Gridhop, such as a meter's reading or a list of prices."""
    site.site.receive(topic, json.dumps(message).encode(), now_ms)
    return site.tick(now_ms)


def read_meter(site, payload, now_ms=0):
    site.site.receive("tele/main/SENSOR", payload, now_ms)
    site.tick(now_ms)
