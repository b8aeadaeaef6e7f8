"""A site with a price feed, as a process behind a real broker."""

import json
import time
from datetime import UTC, datetime

from aggregator_service.settings.config import load_config
from gridhop.logins import Logins
from tests.support.probe import Probe
from tests.support.tools import accepts_connections, reserve_port, wait_for


def test_prices_from_a_file_reach_the_published_plan(cli, spawn, stack, tmp_path):
    port, path = reserve_port(), tmp_path / "gridhop.toml"
    times = [datetime.fromtimestamp(time.time() + 3600 * hours, UTC).isoformat() for hours in (-1, 2, 9)]
    rates = [{"start": times[0], "end": times[1], "value": 0.5}, {"start": times[1], "end": times[2], "value": 0.1}]
    (tmp_path / "prices.json").write_text(json.dumps(rates))
    path.write_text(
        f'format = 1\ntimezone = "UTC"\nfleet.devices = 0\nbroker.url = "mqtt://127.0.0.1:{port}"\n'
        '[[sites]]\nid = "x"\ncap_kw = 10\n'
        'tariff = { tax_percent = 20, feed = { kind = "file", path = "prices.json" } }'
    )
    cli("init")
    spawn("broker", "-c", path)
    wait_for(lambda: accepts_connections(port))
    login = ("operator", Logins(load_config(path)).get("operator").password)
    probe = stack.enter_context(Probe(port, "sites/x/plan", login=login))
    spawn("serve", "-c", path)
    plan = probe.wait("sites/x/plan", lambda plan: plan["price_per_kwh"][0] > 0)
    assert (plan["price_per_kwh"][0], plan["price_per_kwh"][12], plan["fault"]) == (0.6, 0.12, "")
