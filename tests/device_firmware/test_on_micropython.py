"""The whole firmware on MicroPython, with real umqtt.simple, brokers and sites, and a fake `machine` and `network`."""

import itertools
import json
import secrets

import pytest

from tests.support.board import CTRL_C_PIN, GUARD_ERROR, LEDS
from tests.support.brokers import Broker
from tests.support.builders import HOUR_MS, full_status, need, report
from tests.support.probe import Probe
from tests.support.relay import Relay
from tests.support.tools import PATIENCE_S, keep_trying, reserve_port, wait_for

LEASE_S = 2  # for tests that wait for a lease to end, or for what is sent three times a lease
OFF, FULL = (0, 0, 0), (1, 1, 1)
PLUGGED = {"wiring": {"plug_pin": 4}}


def plug_in(board):
    board.wire(4)
    return board.boot()


def reports(probe, site="depot"):
    return probe.seen(f"sites/{site}/report/b1")


def catch_up(probe):
    """Returns once the board has acted on all that the probe sent, and the probe has heard all that the board sent."""
    ref = secrets.token_hex(4)
    probe.ask("devices/b1/command", {"do": "nothing", "ref": ref}, "answers/b1", lambda said: said.get("ref") == ref)


def highest_levels(board):
    return tuple(max(level for _, level in board.changes(pin)) for pin in LEDS)


def assert_cut_off_by(board, lease_end):
    """The guard's first round after the end of the lease must switch off, however long the machine delays it."""
    off_at, level = board.changes(25)[-1]
    assert level == 0
    assert len(board.rounds(lease_end, off_at)) <= 1  # one round may have been under way
    assert min(later - earlier for earlier, later in itertools.pairwise(board.rounds())) < 0.1


def test_it_asks_at_the_button_sets_its_pins_and_finishes(board, broker, sites):
    probe = sites(broker.port, caps_kw=(8, 50), speed=3600)
    board.install(broker.port, 3600, name="Bänk <b>", request={"energy_kwh": 20}).boot()
    board.wait_console("idle")
    assert board.levels() == OFF
    board.press()
    done = probe.wait("sites/depot/report/b1", lambda report: report.get("request", {}).get("remaining_wh") == 0)
    assert (done["mode_w"], done["name"], done["kind"], board.levels()) == (0, "Bänk <b>", "board", OFF)
    assert highest_levels(board) == (1, 1, 0)
    assert board.events("join")[0][1:] == ("lab", "pw")
    assert board.events("fed")
    board.cut_power()
    probe.wait("presence/b1", lambda presence: not presence["online"])


@pytest.mark.parametrize("policy", ["paper", "lookahead"])
def test_it_moves_to_the_site_with_room(board, broker, sites, policy):
    probe = sites(broker.port, ("depot", "mall"), caps_kw=(1, 50), speed=600, policy=policy, lease_seconds=LEASE_S)
    plug_in(board.install(broker.port, 600, request={"mobile": True, "hours": 0.8, "energy_kwh": 5}, **PLUGGED))
    board.wait_console("moving to mall")
    probe.wait("sites/mall/report/b1", lambda report: report["request"]["remaining_wh"] == 0)
    assert highest_levels(board) == FULL
    assert board.changes(25)[1][0] - board.rounds()[0] >= 1.5  # off for the whole trip
    assert reports(probe)[-1]["moving"]["to"] == "mall"
    assert reports(probe, "mall")[0]["request"].items() >= {"remaining_wh": 5500, "onboard_wh": 4500}.items()


def test_the_heap_holds_the_worst_case_sixteen_long_names_tls_and_a_move(board, tls_broker):
    names = [f"site-{number:043}" for number in range(16)]
    broker, address = tls_broker("127.0.0.1", "ours")
    with Probe(broker.port, "sites/+/report/b1", "sites/+/reserve/b1", "answers/b1") as probe:
        routes = [{"to": name, "ms": 100, "wh": 100} for name in names]
        for site in ("depot", names[-1]):
            probe.send(f"sites/{site}/routes", {"slot_ms": 900_000, "routes": routes}, retain=True)
        plug_in(board.install(address, request={"mobile": True}, **PLUGGED))
        first = probe.wait("sites/depot/report/b1")

        def hear_all():
            catch_up(probe)  # the board has subscribed to the sites on the routes
            for serial in range(50):
                for number, name in enumerate(names):
                    probe.send(f"sites/{name}/status", full_status(serial, 100_000 + 1000 * number))
                if serial % 10 == 9:
                    catch_up(probe)

        def accept():
            probe.send("devices/b1/grant/depot", grant | {"seq": reports(probe)[-1]["seq"]})
            for ask in probe.seen(f"sites/{names[-1]}/reserve/b1")[-1:]:
                probe.send(f"devices/b1/reservation/{names[-1]}", ask | {"accepted": True})

        hear_all()
        terms = {"number": 1, "bid_permille": 1000, "ms": 60_000, "wh": 100}
        grant = {"boot": first["boot"], "serial": 0, "mode_w": 0, "lease_ms": 60_000, "move": "reserve", "terms": terms}
        keep_trying(accept, lambda: "moving to" in board.console)
        probe.wait(f"sites/{board.console.split('moving to ')[1].split()[0]}/report/b1")
        hear_all()
        assert "offline" not in board.console
        board.set("no-wifi")  # the heap must also have room for another handshake
        board.wait_console("offline")
        board.set("no-wifi", False)
        board.wait_console("connected to", 2)
        hear_all()
    assert "Memory" not in board.console


def test_a_trip_can_end_with_the_plug_and_survives_a_power_cut(board, mosquitto, sites):
    probe = sites(mosquitto.port, ("depot", "mall"), caps_kw=(1, 50), speed=3600, policy="paper", lease_seconds=LEASE_S)
    request = {"mobile": True, "hours": 0.2, "energy_kwh": 500}
    plug_in(board.install(mosquitto.port, 3600, request=request, waits_for_plug=True, **PLUGGED))
    board.wait_console("moving to mall")
    board.wire(4, 0)
    board.settle()
    board.cut_power()
    board.boot()
    catch_up(probe)
    board.wait_rounds(30)  # longer than the trip's 250 ms
    catch_up(probe)
    assert not reports(probe, "mall")
    board.wire(4)
    board.wait_levels(*FULL)
    assert probe.wait("sites/mall/report/b1")["request"]["id"] == reports(probe)[0]["request"]["id"]


def test_case_6_retained_repeated_and_overtaken_grants_leave_it_safe(board, broker):
    with Probe(broker.port, "sites/#", "answers/b1") as probe:
        plug_in(board.install(broker.port, **PLUGGED))
        first = probe.wait("sites/depot/report/b1")
        on = {"boot": first["boot"], "seq": first["seq"], "serial": 0, "mode_w": 11_000, "lease_ms": 60_000}
        probe.send("devices/b1/grant/depot", on, retain=True)
        board.wait_levels(*FULL)
        board.cut_power()
        board.boot()
        now = probe.wait("sites/depot/report/b1", lambda report: report["boot"] != first["boot"])
        rebooted = len(board.changes(25))
        fresh = on | {"boot": now["boot"], "seq": now["seq"]}
        for grant in (
            on,
            on,
            fresh | {"seq": now["seq"] - 1},
            fresh | {"serial": 5, "mode_w": 0, "reason": "end"},
            fresh,
        ):
            probe.send("devices/b1/grant/depot", grant)
        board.wait_console("0 W, end")
        catch_up(probe)
        assert (board.levels(), len(board.changes(25))) == (OFF, rebooted)
        probe.send("devices/b1/grant/depot", fresh | {"serial": 6})
        board.wait_levels(*FULL)


@pytest.mark.parametrize("fault", ["no-wifi", "hang", "half-open"])
def test_case_7_the_lease_ends_on_time_and_service_comes_back(board, mosquitto, sites, stack, fault):
    sites(mosquitto.port, lease_seconds=LEASE_S)
    relay = stack.enter_context(Relay(mosquitto.port))
    plug_in(board.install(relay.port, keepalive_seconds=2, **PLUGGED)).wait_levels(*FULL)
    switch = (lambda on: setattr(relay, "silent", on)) if fault == "half-open" else (lambda on: board.set(fault, on))
    switch(True)
    cut = board.wait_rounds()
    board.wait_levels(*OFF)
    assert_cut_off_by(board, cut + LEASE_S)
    switch(False)
    board.wait_levels(*FULL)


def test_case_7_a_broker_that_is_absent_at_boot_and_later_restarts(board, tmp_path, sites, stack):
    broker = Broker("mosquitto", tmp_path / "broker")
    stack.callback(broker.stop)
    plug_in(board.install(broker.port, **PLUGGED)).wait_console("offline", 2)
    waits_ms = [int(line.split()[-2]) for line in board.console.splitlines() if "next try" in line]
    assert 500 <= waits_ms[0] < 1000 <= waits_ms[1] < 2000
    sites(broker.start().port, lease_seconds=LEASE_S)
    board.wait_levels(*FULL)
    broker.kill()
    board.wait_levels(*OFF)
    broker.start()
    board.wait_levels(*FULL)


def test_case_8_cut_off_it_drops_to_its_safe_mode_and_boots_into_it(board, mosquitto, sites):
    sites(mosquitto.port, lease_seconds=LEASE_S)
    plug_in(board.install(mosquitto.port, safe_kw=3.7, **PLUGGED)).wait_levels(*FULL)
    board.set("no-wifi")
    board.wait_levels(1, 0, 0)
    board.cut_power()
    (board.rig / "events").write_text("")
    board.boot().wait_levels(1, 0, 0)


def test_case_8_a_surplus_safe_mode_is_refused_with_the_reason(board, mosquitto, sites):
    probe = sites(mosquitto.port, caps_kw=(10, 50), lease_seconds=LEASE_S)
    probe.send("sites/depot/report/heater", report(request=None, safe_w=8000))
    probe.wait("devices/heater/grant/depot", lambda grant: grant.get("safe_w"))
    plug_in(board.install(mosquitto.port, safe_kw=3.7, **PLUGGED))
    board.wait_console("the safe modes would add up to 11700 W, over the cap of 10000 W")
    board.set("no-wifi")
    board.wait_console("no lease", 2)
    assert [level for _, level in board.changes(25)] == [0]


WRAPPING_TICKS = """
import sys, machine, time as real
class time:
    start = real.ticks_ms()
    sleep_ms, gmtime, time_ns, time = real.sleep_ms, real.gmtime, real.time_ns, real.time
    def ticks_ms(): return (real.ticks_ms() - Ticks.start - 2500) % 2**30
    def ticks_add(ticks, delta): return (ticks + delta) % 2**30
    def ticks_diff(a, b): return (a - b + 2**29) % 2**30 - 2**29
Ticks = sys.modules['time'] = time
import main
"""


def test_a_lease_that_spans_the_wrap_of_30_bit_ticks(board, mosquitto):
    with Probe(mosquitto.port, "sites/#") as probe:
        board.wire(4)
        board.install(mosquitto.port, **PLUGGED).boot("-c", WRAPPING_TICKS)
        first = probe.wait("sites/depot/report/b1")
        booted, asked = board.rounds()[0], board.wait_rounds()  # the report was made between these two times
        grant = {"boot": first["boot"], "seq": first["seq"], "serial": 0, "mode_w": 11_000, "lease_ms": 4000}
        probe.send("devices/b1/grant/depot", grant)
        board.wait_levels(*FULL)
        board.hang()
        board.wait_levels(*OFF)
        _, (on_at, _), (off_at, _) = board.changes(25)
        assert off_at - booted > 3.99
        assert_cut_off_by(board, asked + 4)
        board.set("hang", False)
        later = probe.wait(
            "sites/depot/report/b1", lambda report: report["seq"] > first["seq"] and not report["mode_w"]
        )
        assert later["request"]["due_ms"] <= 4 * HOUR_MS - 4000
        least_wh, most_wh = (int(11_000 * seconds / 3600) for seconds in (booted + 3.99 - on_at, 4))
        assert least_wh <= 20_000 - later["request"]["remaining_wh"] <= most_wh


def test_progress_survives_a_reset_in_mid_write(board, mosquitto, sites):
    probe = sites(mosquitto.port, speed=600, lease_seconds=LEASE_S)
    board.install(mosquitto.port, 600).boot().wait_console("idle")
    probe.send("devices/b1/command", {"do": "start", "id": "job", "energy_wh": 90_000})
    probe.wait(
        "sites/depot/report/b1", lambda report: report.get("request", need())["remaining_wh"] in range(20_001, 89_000)
    )
    probe.send("devices/b1/command", {"do": "change", "due_ms": HOUR_MS})
    state = board.flash / "state.json"
    saved = wait_for(lambda: (request := json.loads(state.read_text())["request"])["due_ms"] <= HOUR_MS and request)
    board.cut_power()
    (board.flash / "state.new").write_text(state.read_text()[:40])
    old_boot = reports(probe)[-1]["boot"]
    board.boot()
    probe.wait("sites/depot/report/b1", lambda report: report["boot"] != old_boot)
    resumed = next(report for report in reports(probe) if report["boot"] != old_boot)["request"]
    assert (resumed["id"], resumed["remaining_wh"]) == ("job", saved["remaining_wh"])
    assert saved["remaining_wh"] < 89_000
    probe.send("devices/b1/command", {"do": "cancel", "id": "job"})
    wait_for(lambda: json.loads(state.read_text())["request"] is None)
    board.wait_levels(*OFF)


def test_a_damaged_state_is_set_aside(board):
    (board.flash / "state.json").write_text('{"format": 1, "site": "dep')
    board.install(reserve_port()).boot().wait_console("offline")
    assert (board.flash / "state.bad").read_text().endswith('"dep')
    assert board.levels() == OFF


@pytest.mark.parametrize(
    ("spoil", "complaint"),
    [
        (lambda text: text[:50], "syntax error"),
        (lambda _text: "[]", "expected an object"),
        (lambda text: text.replace("[25]", "[6]"), "GPIO 6 is wired to the flash"),
        (lambda text: text.replace('"format": 1', '"format": 2'), "reads format 1"),
    ],
)
def test_broken_settings_are_explained_and_touch_no_pin(board, spoil, complaint):
    settings = board.install(reserve_port()).flash / "settings.json"
    settings.write_text(spoil(settings.read_text()))
    assert board.boot().process.wait(PATIENCE_S) == 0
    assert complaint in board.console
    assert not board.events("pin")


def test_a_megabyte_and_other_junk_do_not_even_cost_the_connection(board, broker, sites):
    probe = sites(broker.port)
    probe.send("devices/b1/junk", b"x" * 1_000_000, retain=True)
    probe.send("devices/b1/command", {"do": "start"}, retain=True)
    with Probe(broker.port) as latecomer:
        for topic in ("junk", "command"):
            latecomer.wait_retained(f"devices/b1/{topic}")
    board.install(broker.port).boot().wait_console("idle")
    for junk in (b"x" * 1_000_000, b"[" * 2000, b"\xff\xfe", b"", b'{"do": "start", "energy_wh": 1e999}'):
        for topic in ("grant/depot", "command"):
            probe.send(f"devices/b1/{topic}", junk)
    probe.wait("answers/b1", lambda answer: "energy_wh" in answer.get("reason", ""))
    assert board.levels() == OFF
    probe.send("devices/b1/command", {"do": "start"})
    board.wait_levels(*FULL)
    assert "offline" not in board.console


def test_active_low_relays_break_before_they_make(board, mosquitto, sites):
    probe = sites(mosquitto.port, caps_kw=(11, 50))
    modes = [{"kw": 3, "pins": [25]}, {"kw": 11, "pins": [26]}]
    plug_in(board.install(mosquitto.port, wiring={"modes": modes, "active_low": True, "break_ms": 100, "plug_pin": 4}))
    board.wait_levels(1, 0, pins=(25, 26))
    probe.send("sites/depot/report/rival", report(request=need(modes_w=[8000], energy_wh=8000, due_ms=HOUR_MS)))
    board.wait_levels(0, 1, pins=(25, 26))
    assert board.changes(25)[0][1] == board.changes(26)[0][1] == 1
    assert board.changes(25)[1][0] - board.changes(26)[2][0] >= 0.099


def test_a_pwm_output_and_a_pulse_meter(board, mosquitto, sites):
    probe = sites(mosquitto.port, lease_seconds=LEASE_S)
    wiring = {
        "modes": [{"kw": 5, "duty_percent": 40}],
        "pwm_pin": 18,
        "meter_pin": 19,
        "pulses_per_kwh": 10,
        "plug_pin": 4,
    }
    plug_in(board.install(mosquitto.port, wiring=wiring, request={"energy_kwh": 0.3}))
    board.wait_levels(26_214, pins=[18])
    board.press(19)
    probe.wait("sites/depot/report/b1", lambda report: report["request"]["remaining_wh"] == 200 and "draw_w" in report)
    board.press(19)
    board.press(19)
    probe.wait("sites/depot/report/b1", lambda report: report["request"]["remaining_wh"] == 0)
    assert board.levels([18]) == (0,)


def test_the_status_led_is_steady_while_drawing_and_blinks_when_offline(board, mosquitto, sites):
    sites(mosquitto.port)
    plug_in(board.install(mosquitto.port, **PLUGGED)).wait_levels(*FULL, 1, pins=(*LEDS, 2))
    board.settle()
    steady = len(board.changes(2))
    board.wait_rounds(110)  # no other pattern stays lit for more than 100
    assert (board.levels([2]), len(board.changes(2))) == ((1,), steady)
    board.set("no-wifi")
    wait_for(lambda: len(board.changes(2)) > steady + 10)
    blinks = [at for at, _ in board.changes(2)[steady:]]
    assert len(board.rounds(blinks[0], blinks[10])) < 150  # the next fastest pattern takes 250


@pytest.mark.parametrize("thread", ["main", "guard"])
def test_ctrl_c_at_the_console_drops_the_load_and_slows_the_watchdog(board, mosquitto, sites, thread):
    sites(mosquitto.port)
    plug_in(board.install(mosquitto.port, **PLUGGED)).wait_levels(*FULL)
    board.set("ctrl-c") if thread == "main" else board.wire(GUARD_ERROR, 1)
    wait_for(lambda: [timeout for _, timeout in board.events("watchdog")] == ["8000", "3600000"])
    assert board.levels() == OFF


def test_ctrl_c_in_the_middle_of_a_switch_leaves_no_relay_closed(board, mosquitto, sites):
    plug_in(board.install(mosquitto.port, **PLUGGED)).wait_console("connected")
    board.wire(CTRL_C_PIN, 25)
    sites(mosquitto.port)
    wait_for(lambda: len(board.events("watchdog")) == 2)
    assert [level for _, level in board.changes(25)] == [0, 1, 0]
    assert board.levels() == OFF


def test_a_guard_that_fails_drops_the_load_at_once_and_the_board_resets(board, mosquitto, sites):
    sites(mosquitto.port)
    plug_in(board.install(mosquitto.port, **PLUGGED)).wait_levels(*FULL)
    board.hang()  # so only the guard's thread can switch
    board.wire(GUARD_ERROR, 2)
    board.wait_levels(*OFF)
    board.set("hang", False)
    wait_for(lambda: board.events("reset"))
    board.process.wait()
    assert "ZeroDivisionError" in board.console
    assert [level for _, level in board.changes(25)][-1] == 0
    board.process = None  # the traceback is expected, so skip the fixture's check


@pytest.mark.parametrize(
    ("named", "trusted", "outcome"),
    [("127.0.0.1", "ours", "connected"), ("127.0.0.1", "other", "not correctly signed"), ("else", "ours", "not match")],
)
def test_tls_is_verified(board, tls_broker, sites, named, trusted, outcome):
    broker, address = tls_broker(named, trusted)
    probe = sites(broker.port)
    plug_in(board.install(address, **PLUGGED)).wait_console(outcome)
    if outcome == "connected":
        probe.send("devices/b1/grant/depot", b"x" * 1_000_000)
        board.wait_levels(*FULL)
        assert "offline" not in board.console
    else:
        assert not probe.seen("presence/b1")
