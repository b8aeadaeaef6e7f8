"""The commands of an installation, as real processes."""

import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from aggregator_service.settings.config import load_config
from gridhop.logins import Logins
from tests.support.brokers import KINDS
from tests.support.builders import need, report
from tests.support.installations import install
from tests.support.probe import Probe
from tests.support.secured import Secured
from tests.support.tools import PATIENCE_S, REPOSITORY, accepts_connections, reserve_port, tool, wait_for


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_broker_serve_and_fleet_run_apart_and_stop_cleanly(spawn, tmp_path, stop):
    port = reserve_port()
    config = install(tmp_path, port, speed=2000)
    broker, sites, fleet = (spawn(part, "-c", config) for part in ("broker", "serve", "fleet"))
    wait_for(lambda: accepts_connections(port))
    with Probe(
        port, "sites/+/status", login=("operator", Logins(load_config(config)).get("operator").password)
    ) as probe:
        for site in ("depot", "mall"):
            probe.wait(f"sites/{site}/status", lambda status: status.get("load_w"))
        for process in (fleet, sites):
            process.send_signal(stop)
            assert process.wait(PATIENCE_S) == 0
        probe.wait("sites/depot/status", lambda status: not status["online"])
        assert all(status.get("held_w", 0) <= 50_000 for status in probe.seen("sites/depot/status"))
    broker.send_signal(stop)
    assert broker.wait(PATIENCE_S) == 0
    assert not accepts_connections(port)


def test_a_killed_site_leaves_its_will(spawn, broker, tmp_path):
    site = spawn("serve", "-c", install(tmp_path, broker.port), "--site", "depot")
    with Probe(broker.port, "sites/+/status") as probe:
        probe.wait("sites/depot/status", lambda status: status["online"])
        site.kill()
        probe.wait("sites/depot/status", lambda status: not status["online"])


def test_bad_messages_are_refused_and_others_are_served(spawn, broker, tmp_path):
    spawn("serve", "-c", install(tmp_path, broker.port), "--site", "depot")
    with Probe(broker.port, "sites/+/status", "devices/#") as probe:
        probe.wait("sites/depot/status")
        bad = {
            "huge": b"x" * 1_000_000,
            "nan": b'{"seq": NaN}',
            "none": report(request=need(modes_w=[])),
            "é.1": report(),
        }
        for device, message in bad.items():
            probe.send(f"sites/depot/report/{device}", message)
            assert probe.wait(f"devices/{device}/refusal/depot")["reason"]
        for odd in ("*", ">", ".", "..", "a.", "", "$SYS", "a:~@=<", "x" * 3000):
            probe.send(f"sites/depot/report/{odd}", report())
        probe.send("sites/depot/report/good", report())
        assert probe.wait("devices/good/grant/depot")["mode_w"] == 10_000
        assert all(status["online"] for status in probe.seen("sites/depot/status"))


@pytest.mark.parametrize("kind", KINDS)
def test_the_examples_in_the_protocol_page_work(kind, spawn, stack, tmp_path):
    tool("mosquitto_pub")
    secured = Secured(kind, tmp_path, spawn, stack)
    secured.start_broker()
    secured.spawn("serve", "--site", "depot")
    secured.probe("operator", "sites/+/status").wait("sites/depot/status")
    script = "\n".join(re.findall(r"```sh\n(.*?)```", (REPOSITORY / "docs/protocol.md").read_text(), re.DOTALL))
    environment = os.environ | {
        "PORT": str(secured.port),
        "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}",
    }
    said = subprocess.run(["bash", "-e", "-c", script], env=environment, capture_output=True, text=True, cwd=tmp_path)
    assert said.returncode == 0, said.stderr
    for expected in ('"cap_w":50000', '"seq":1,"serial":0,"mode_w":11000', "request.energy_wh: expected"):
        assert expected in said.stdout


def test_health_fails_for_a_site_that_is_not_running(cli, broker, tmp_path):
    install(tmp_path, broker.port, lease_seconds=1)
    cli("health")
    assert "nothing came" in cli("health", "--site", "depot", status=1).stderr


def test_a_port_in_use_is_explained(cli, broker, tmp_path):
    assert "address already in use" in cli("broker", "-c", install(tmp_path, broker.port), status=1).stderr
