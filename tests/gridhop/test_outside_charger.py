"""The bridge against an OCPP client that others wrote."""

import os
import subprocess

import pytest

from tests.support.chargers import WithChargers, entry
from tests.support.tools import REPOSITORY, keep_trying, tool

pytestmark = pytest.mark.slow
VERSIONS = {"old": "1.6", "new": "2.0.1"}


def test_ocpp_rpc_in_strict_mode_runs_a_whole_charge_in_both_versions(spawn, stack, tmp_path):
    install = ["install", "--no-audit", "--no-fund", "--ignore-scripts", "--prefix", tmp_path, "ocpp-rpc@2.2.1"]
    subprocess.run([tool("npm"), *install], check=True)
    site = WithChargers("nats", tmp_path, spawn, stack, "".join(map(entry, VERSIONS))).start().wait_for_bridge()
    for id, version in VERSIONS.items():
        arguments = [f"ws://127.0.0.1:{site.ocpp_port}/ocpp", id, site.logins.get(id).password, version]
        done = subprocess.run(
            [tool("node"), REPOSITORY / "tests/support/outside_charger.cjs", *arguments],
            env=os.environ | {"NODE_PATH": str(tmp_path / "node_modules")},
            capture_output=True,
            text=True,
            timeout=90,
        )
        lines = done.stdout.splitlines()
        assert (lines[0], "TxProfile 16 0" in lines, lines[-1]) == ("TxDefaultProfile 0", True, "done"), done.stderr
    probe = site.probe("operator", "devices/operator/#")

    def rows():
        answers = probe.seen("devices/operator/answer/depot")
        return answers and len(found := answers[-1].get("finished", ())) == 2 and found

    found = keep_trying(lambda: probe.send("sites/depot/command/operator", {"do": "finished"}), rows)
    assert {(row["device"], row["tag"], row["delivered_wh"]) for row in found} == {
        (id, "04A1B2", 7500) for id in VERSIONS
    }
