"""`gridhop init --ask`, `run` and `check`, as an operator meets them."""

import io
import os
import signal
import socket
from pathlib import Path

from aggregator_service.settings.config import load_config
from tests.support.probe import Probe
from tests.support.tools import PATIENCE_S, accepts_connections, children_of, keep_trying, reserve_port, wait_for
from tests.support.two_car_parks import TwoCarParks


def answer(monkeypatch, *lines):
    monkeypatch.setattr("sys.stdin", io.StringIO("".join(f"{line}\n" for line in lines)))


def test_a_few_answers_make_one_real_site(cli, monkeypatch, tmp_path):
    meter = ["y", "20", "shely x", 'shelly-pro-3em a"b', "shelly-pro-3em pro-1"]
    prices = ["0,32", "nok", "0.2", "23:00", ""]
    answer(
        monkeypatch,
        "my yard",
        "yard",
        "",
        "",
        "35",
        "3",
        "32",
        "yes",
        "Oslo",
        "Europe/Oslo",
        *meter,
        *prices,
        "192.0.2.7",
        "y",
    )
    said = cli("init", "--ask")
    config = load_config(tmp_path / "gridhop.toml")
    (site,) = config.sites
    assert (site.id, site.cap_kw, site.circuits[0].max_a, site.meter.topic, config.fleet.devices) == (
        "yard",
        24.1,
        35,
        "pro-1",
        0,
    )
    assert [charger.phases for charger in config.chargers] == [(1, 2, 3), (2, 3, 1), (3, 1, 2)]
    assert (site.tariff.currency, site.tariff.periods[0].start, config.dashboard.url) == (
        "NOK",
        "23:00",
        "http://192.0.2.7:8080",
    )
    assert "did you mean 'Europe/Oslo'" in said.stderr and "gridhop run`" in said.stdout
    assert "--ask" in cli("init", "--ask", status=2).stderr


def test_answers_that_run_out_leave_nothing_behind(cli, monkeypatch, tmp_path):
    answer(monkeypatch, "yard")
    assert "Phases" in cli("init", "--ask", status=2).stderr.splitlines()[-1]
    assert not list(tmp_path.iterdir())


def test_run_serves_a_new_installation_at_once_restarts_what_dies_and_stops_cleanly(cli, tmp_path, spawn, stack):
    parks = TwoCarParks(tmp_path, spawn, stack).start()
    assert [site["alarms"] for site in parks.get("/api/overview")["sites"] if "starting" in site["alarms"]] == []
    assert "already serves the site depot" in cli("run", status=1).stderr
    first = children_of(parks.process)
    assert len(first) == 5
    for pid in first:
        os.kill(pid, signal.SIGKILL)
    wait_for(lambda: len(set(children_of(parks.process)) - set(first)) == 5 and accepts_connections(parks.web_port))
    wait_for(lambda: parks.get("/api/devices")["total"] == 3)
    parks.plug_in("cp1", "tag")
    wait_for(lambda: parks.amps("cp1") == 16)
    checks = {check["part"]: check for check in cli("check", "--json")["checks"]}
    assert [checks[part]["outcome"] for part in ("broker", "site depot", "charger cp1")] == ["ok"] * 3
    last = children_of(parks.process)
    parks.process.terminate()
    assert parks.process.wait(PATIENCE_S) == 0
    assert not any(Path(f"/proc/{pid}").exists() for pid in last) and not accepts_connections(parks.port)
    assert parks.token not in parks.process.log.read_text()


def test_run_names_a_port_that_is_taken_before_it_starts_anything(cli, tmp_path, spawn, stack):
    parks = TwoCarParks(tmp_path, spawn, stack).write()
    with socket.create_server(("127.0.0.1", parks.web_port)):
        assert "--port" in cli("run", "--port", parks.web_port, status=1).stderr


def test_check_says_what_to_fix(cli, tmp_path, mosquitto, spawn, stack):
    (tmp_path / "gridhop.toml").write_text(f"""
        format = 1
        timezone = "UTC"
        broker.url = "mqtt://127.0.0.1:{reserve_port()}"
        home_assistant.broker = "{mosquitto.url}"
        chargers = [{{ id = "cp1", site = "yard", max_a = 16 }}]
        [[sites]]
        id = "yard"
        cap_kw = 17
        circuits = [{{ id = "main", max_a = 25 }}, {{ id = "shed", max_a = 16 }}]
        tariff.feed = {{ kind = "file", path = "prices.json" }}
        meters = [
            {{ topic = "main", power = ["0", "1", "2"], broker = "{mosquitto.url}", worst_case_a = 9 }},
            {{ topic = "shed", circuit = "shed", worst_case_a = 9 }},
        ]
    """)
    meter, check = (
        stack.enter_context(Probe(mosquitto.port)),
        spawn("check", "-c", tmp_path / "gridhop.toml", "--seconds", 3),
    )
    keep_trying(lambda: meter.client.publish("main", "[1150, -690, 230]"), lambda: check.poll() is not None)
    lines = {line[8:].partition(":")[0]: line for line in check.log.read_text().splitlines()}
    assert check.returncode == 1
    assert [lines[part][:2] for part in ("broker", "Home Assistant")] == ["ok", "ok"]
    assert (
        "0.69 kW, L1 5.0 A, L2 -3.0 A, L3 1.0 A" in lines["meter yard/main"]
        and "invert = [2]" in lines["meter yard/main"]
    )
    assert lines["meter yard/shed"].startswith("failed") and "heard on shed" in lines["meter yard/shed"]
    assert "prices.json" in lines["prices yard"] and "gridhop bridge list" in lines["charger cp1"]
    assert "ocpp.listen" in check.log.read_text()
