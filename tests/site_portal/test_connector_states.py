"""A connector's true state as the operator, the driver, Home Assistant, the metrics and `gridhop check` get it."""

import json
import re
import time
from typing import get_args
from zoneinfo import ZoneInfo

import pytest

from aggregator_service.protocol.chargers import ConnectorState
from aggregator_service.settings.chargers import ChargerConfig
from gridhop.checks.chargers import judge_chargers
from site_portal.chargers.alarms import device_alarms
from site_portal.chargers.listing import charger_list
from site_portal.connector_states import STATE_WORDS
from site_portal.drivers.view import driver_view
from site_portal.home_assistant.states import States
from site_portal.http import STATIC
from site_portal.metrics import Figures, exposition
from site_portal.observed_state import ObservedState
from site_portal.views import count_states, device_views, list_order, site_views, unheard_views
from tests.support.builders import SiteDriver, need, report

ESCAPES = "\x1b[2J\nok      charger cp-2: <b>free"


class Portal:
    """What the portal makes of a real site's messages, and of the reports that a test gives."""

    def __init__(self, *chargers):
        self.site, self.now_ms, self._seq = SiteDriver(policy="lookahead"), 0, 0
        self.observed = ObservedState(ChargerConfig(id, "x", 16) for id in chargers or ["cp-1"])
        self.hear(self.site.tick(0))
        self.bridge(online=True)

    def hear(self, messages):
        for topic, message in messages.items():
            self.observed.receive(f"gridhop/v1/{topic}", json.dumps(message).encode(), self.now_ms)

    def bridge(self, **status):
        self.hear({"bridge/status": status})

    def tell(self, id="cp-1", mode_w=0, **fields):
        self._seq += 1
        told = {key: value for key, value in report(self._seq, mode_w, kind="charger").items() if key != "request"}
        self.hear({f"sites/x/report/{id}": told | fields})
        self.hear(self.site.say(id, told | fields))
        return self

    @property
    def devices(self):
        found = device_views(self.observed, self.now_ms) + unheard_views(self.observed, self.now_ms)
        return sorted(found, key=list_order)

    @property
    def alarms(self):
        return device_alarms(self.observed, self.devices)

    @property
    def driver(self):
        return driver_view(self.observed, self.devices[0], time.time())

    @property
    def verdicts(self):
        return list(judge_chargers(self.observed, self.devices))

    def home(self):
        sites = site_views(self.observed, self.now_ms)
        messages = States(ZoneInfo("UTC")).updates(sites, self.devices, self.alarms, time.time())
        return {m.topic: json.loads(m.payload) for m in messages if m.payload.startswith(b"{")}

    def states(self, id="cp-1"):
        """The state by the API, Home Assistant, the metrics and `check`."""
        chargers = charger_list(self.observed, self.devices)
        metrics = exposition(Figures([], count_states(self.devices), 0, True, chargers, self.alarms)).decode()
        return {
            next(connector.state for connector in chargers.connectors if connector.id == id),
            self.home()[f"gridhop/v1/home-assistant/device/{id}"]["connector_state"],
            *re.findall(rf'gridhop_connector_state{{device="{id}",site="x",state="(\w+)"}} 1', metrics),
            next(verdict.state for verdict in self.verdicts if verdict.part == f"charger {id}"),
        }


def turned_away(identity, charger=""):
    why = "wrong_password" if charger else "unknown_id"
    return {"identity": identity, "charger": charger, "why": why, "address": "10.0.0.7", "last_s": 1, "attempts": 3}


@pytest.mark.parametrize(
    ("state", "has_request", "verdict", "for_the_driver"),
    [
        ("free", False, "ok", "idle"),
        ("awaits_card", False, "ok", "idle"),
        ("card_refused", False, "warning", "idle"),
        ("waiting", True, "ok", "waiting"),
        ("waiting", False, "warning", "idle"),
        ("charging", True, "ok", "charging"),
        ("full", True, "ok", "waiting"),
        ("stopped", False, "warning", "unavailable"),
        ("faulted", False, "failed", "unavailable"),
        ("faulted", True, "failed", "unavailable"),
        ("out_of_service", False, "warning", "unavailable"),
        ("offline", False, "failed", "unavailable"),
    ],
)
def test_each_state_reaches_everyone(state, has_request, verdict, for_the_driver):
    portal = Portal().tell(mode_w=7400 * (state == "charging"), state=state, request=need() if has_request else None)
    assert portal.states() == {state}
    assert (portal.driver.connector_state, portal.driver.state) == (state, for_the_driver)
    assert [each.outcome for each in portal.verdicts] == [verdict]
    assert [alarm.device for alarm in portal.alarms] == ["cp-1"] * (verdict == "failed")


def test_every_state_has_words_for_the_operator_and_for_the_driver_in_each_language():
    states, texts = set(get_args(ConnectorState)), (STATIC / "texts.js").read_text()
    assert states <= set(STATE_WORDS) == set(re.findall(r'\["(\w+)", \[', (STATIC / "charger-commands.js").read_text()))
    tables = re.findall(r"(?s)connector(?:Hint)?: {(.+?)\n    }", texts)
    assert len(tables) == 2 * texts.count("language:")
    assert all(set(re.findall(r'(\w+): "', table)) == states - {"free"} for table in tables)


@pytest.mark.parametrize(
    "told",
    [
        {"state": "faulted", "error": "GroundFailure", "fault": "The charger reports a fault"},
        {"state": "waiting", "fault": "The charge does not start"},
        {"state": "charging", "fault": "It draws unasked", "fixed_w": 11_040, "endless": True, "draw_w": 11_000},
        {"state": "free", "fault": "It takes no profile", "fixed_w": 11_040, "endless": True},
    ],
)
def test_case_39_a_charger_in_trouble_is_neither_ok_nor_free_and_its_alarm_names_it(told):
    portal = Portal().tell(**told)
    (verdict,), (alarm,) = portal.verdicts, portal.alarms
    assert (verdict.outcome, portal.driver.state, portal.driver.why) == ("failed", "unavailable", "fault")
    assert (alarm.device, portal.driver.error) == ("cp-1", told.get("error", ""))
    for words in (verdict.text, alarm.text, portal.devices[0].reason):
        assert told["fault"] in words and told.get("error", "") in words
    assert "cp-1" in portal.home()["gridhop/v1/home-assistant/site/x"]["device_alarms"]


def test_a_stuck_car_is_promised_no_ready_time():
    portal = Portal().tell(state="waiting", request=need())
    assert portal.driver.ready_ms
    assert portal.tell(state="waiting", request=need(), fault="The charge does not start").driver.ready_ms is None


def test_the_alarm_overdraw_names_the_charger_that_draws_too_much():
    portal = Portal("cp-1", "cp-2").tell("cp-1", state="free").tell("cp-2", state="charging", draw_w=9000)
    portal.hear(portal.site.tick(11_000))
    assert [(alarm.alarm, alarm.device) for alarm in portal.alarms] == [("overdraw", "cp-2")]
    assert [verdict.outcome for verdict in portal.verdicts] == ["ok", "failed"]


def test_a_charger_that_never_connects_is_offline_once_its_report_is_overdue():
    portal = Portal()
    assert (portal.devices[0].connector_state, portal.alarms) == ("unknown", [])
    portal.now_ms = 16_000
    assert (portal.states(), portal.driver.connector_state, len(portal.alarms)) == ({"offline"}, "offline", 1)


def test_a_dead_bridge_takes_its_chargers_offline_at_once_and_home_assistant_can_still_show_that():
    portal = Portal().tell(state="free")
    portal.bridge(online=False)
    assert (portal.states(), portal.driver.state, portal.alarms[0].alarm) == ({"offline"}, "unavailable", "bridge_down")
    status = portal.home()["homeassistant/sensor/gridhop/device_cp-1_connector_state/config"]
    assert [each["topic"] for each in status["availability"]] == ["gridhop/v1/home-assistant/availability"]
    portal.bridge(online=True)
    assert portal.states() == {"free"}
    portal.now_ms = 31_000  # a bridge that hangs leaves no last will
    assert portal.states() == {"offline"}


def test_a_wrong_password_shows_only_while_the_charger_is_not_in():
    portal = Portal()
    portal.bridge(online=True, turned_away=[turned_away("CP 1", "cp-1"), turned_away("stranger")])
    assert (portal.states(), portal.driver.connector_state) == ({"wrong_password"}, "offline")
    assert [(alarm.alarm, alarm.device) for alarm in portal.alarms] == [
        ("wrong_password", "cp-1"),
        ("unknown_id", "stranger"),
    ]
    assert portal.tell(state="offline").states() == {"wrong_password"}
    assert portal.tell(state="free").states() == {"free"}


def test_a_chargers_own_text_cannot_command_a_terminal_or_forge_a_line():
    portal = Portal().tell(state="faulted", error=ESCAPES, fault=f"It reports {ESCAPES}")
    portal.bridge(online=True, turned_away=[turned_away(ESCAPES)])
    shown = [words for verdict in portal.verdicts for words in (verdict.part, verdict.text)]
    assert all(words.isprintable() for words in shown) and "".join(shown).count("<b>free") == 2


def test_chargers_sort_in_natural_order_whatever_their_states():
    portal = Portal("cp-10", "cp-2", "cp-1").tell("cp-10", state="waiting", request=need()).tell("cp-2", state="free")
    ids = ["cp-1", "cp-2", "cp-2-c2", "cp-10"]
    assert [device.id for device in portal.tell("cp-2-c2", state="free").devices] == ids
    assert [verdict.part for verdict in portal.verdicts] == [f"charger {id}" for id in ids]


def test_reports_without_a_state_show_as_before():
    portal = Portal()
    portal.bridge(online=False)  # left by a later release
    (device,), (verdict,) = portal.tell().devices, portal.verdicts
    assert (device.state, device.reason, device.connector_state) == ("idle", "No request", "")
    assert (verdict.outcome, verdict.text, portal.driver.state) == ("ok", "connected, and idle", "idle")
    assert not any("connector_state" in topic for topic in portal.home())
