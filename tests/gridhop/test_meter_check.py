"""What `gridhop check` says of reversed clamps, and whether following its advice gives a right reading."""

import json
import tomllib

import pytest

from aggregator_service.circuits.tree import CircuitTree
from aggregator_service.protocol.messages import MeterStatus
from aggregator_service.settings.documents import to_record
from aggregator_service.settings.meter_layout import TOTAL, kinds
from aggregator_service.settings.meters import MeterSettings
from aggregator_service.supply.metering import Meter
from gridhop.checks.supply import Running, judge_reading
from tests.support.builders import site_settings

TRUE_W = {1: 2300, 2: 1150, 3: 460}


def checked(kind, reversed_phases, running=Running(), **own):  # noqa: B008
    """Send the true load through the kind's places. Returns the verdict, and the total that was read."""
    place = {"modbus": "127.0.0.1"} if "registers" in kinds()[kind] else {"topic": "m"}
    plain, settings = (
        to_record({"kind": kind, "worst_case_a": 25} | place | keys, MeterSettings, "meter")
        for keys in ({"invert": False}, own)
    )
    sign, per_w = -1 if kinds()[kind].get("invert") else 1, 0.001 if plain.value("unit") == "kW" else 1
    sent_w = {phase: sign * (-w if phase in reversed_phases else w) for phase, w in TRUE_W.items()}
    sent_w[TOTAL], places, messages = sum(sent_w.values()), plain.layout().places, {}
    for (quantity, channel), (first, *_) in places.items():
        power = sent_w[channel] * per_w
        imported = max(0, power) if ("export", channel) in places else power
        value = {"power": imported, "export": max(0, -power), "current": abs(sent_w[channel]) / 230}[quantity]
        *outer, last = [first.topic, *filter(None, first.path.split("."))]
        inner = messages
        for key in outer:
            inner = inner.setdefault(key, {})
        inner[last] = value
    meter = Meter(settings, CircuitTree((), 230), 12_000)
    for topic, document in messages.items():
        meter.reader.read(topic, json.loads(json.dumps(document)), 0)
    known = {sample.channel: sample.value for sample in meter.reader.take()}
    return judge_reading(site_settings(meters=(settings,)), meter, known, running, 0), known[TOTAL]


@pytest.mark.parametrize("kind", kinds())
def test_case_43_following_the_advice_gives_a_right_reading_on_every_kind(kind):
    assert checked(kind, ())[0].outcome == "ok"
    for reversed_phases in [(1, 2, 3), *([(2,), (1, 3)] if "power" in kinds()[kind] else ())]:
        verdict, _ = checked(kind, reversed_phases)
        assert verdict.outcome == "warning"
        verdict, total_w = checked(kind, reversed_phases, **tomllib.loads(verdict.text.rpartition("set ")[2]))
        assert (verdict.outcome, total_w) == ("ok", pytest.approx(3910))


def test_a_needless_invert_is_taken_back():
    assert checked("shelly-pro-3em", (), invert=[2])[0].text.endswith("set invert = false")


def test_a_sum_that_is_less_than_the_devices_draw_is_doubted():
    verdict, _ = checked("home-assistant", (2,), Running(drawn_w=3450))
    assert (verdict.outcome, "a clamp is reversed" in verdict.text) == ("warning", True)


def test_what_the_running_site_has_found_from_its_devices_steps_is_shown():
    found = MeterStatus("main", True, "meter main: so a clamp seems to be reversed: turn it", None, (None,) * 3)
    verdict, _ = checked("tasmota", (), Running([found]))
    assert (verdict.outcome, verdict.text) == ("failed", "so a clamp seems to be reversed: turn it")
