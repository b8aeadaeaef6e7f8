"""Each release's `init/gridhop.toml` and `installation/gridhop.toml` mean what they meant."""

from datetime import datetime
from pathlib import Path
from zoneinfo import ZoneInfo

import pytest

from tests.release.places import load_config
from tests.release.sites import configured_site, read_meter
from tests.support.builders import report


def values(record, *names):
    return tuple(getattr(record, name) for name in names)


def test_the_file_that_init_wrote_means_what_it_meant(stored):
    config = load_config(stored / "init" / "gridhop.toml")
    assert Path(config.state_dir) == (stored / "init" / "gridhop-state").resolve()
    assert [str(address) for address in config.broker.addresses()] == ["mqtt://127.0.0.1:1883"]
    assert values(config.fleet, "devices", "seed") == (30, 1)
    assert [site.id for site in config.sites] == ["depot", "mall"]
    for site, other in (("depot", "mall"), ("mall", "depot")):
        settings = config.site_settings(site)
        assert values(settings, "cap_w", "policy", "speed") == (50_000, "lookahead", 1)
        assert values(settings, "slot_ms", "lease_ms", "settle_ms") == (900_000, 30_000, 15_000)
        assert [values(route, "to", "ms", "wh") for route in settings.routes] == [(other, 900_000, 500)]


def test_the_broker_the_fleet_and_the_folders_are_as_set(config):
    loaded, folder = load_config(config), config.parent.resolve()
    broker = loaded.broker
    assert [(str(address), address.username, address.password) for address in broker.addresses()] == [
        ("mqtts://127.0.0.1:8884", None, None),
        ("mqtts://127.0.0.1:8885", "node", "throwaway"),
    ]
    assert values(broker, "listen", "cluster_ports", "allow_plaintext") == ("127.0.0.2", (6222, 6223), True)
    paths = [Path(path) for path in (broker.ca, broker.certificate, broker.key, loaded.state_dir)]
    assert paths == [folder / name for name in ("tls/ca.pem", "tls/broker.pem", "tls/broker.key", "state")]
    assert values(loaded.fleet, "devices", "seed") == (1, 9)


def test_a_site_announces_its_settings_and_holds_its_safe_modes(config):
    site = configured_site(config)
    site.site.connected()
    site.tick(0)
    expected = {"policy": "lookahead", "speed": 2, "ttl_ms": 40_000, "cap_w": 60_500, "max_cap_w": 90_000}
    assert site.status.items() >= (expected | {"held_w": 1500}).items()
    routes = site.last["sites/x/routes"]
    assert routes["slot_ms"] == 1_200_000
    assert [(route["to"], route["ms"], route["wh"]) for route in routes["routes"]] == [("y", 750_000, 750)]


def test_each_safe_mode_belongs_to_its_device(config):
    site = configured_site(config)
    for device, safe_w in (("freezer", 400), ("pump", 1100)):
        site.say(device, report(request=None, safe_w=safe_w))
        assert (site.grant(device)["safe_w"], site.status["held_w"]) == (safe_w, 1500)


def test_a_site_without_a_policy_of_its_own_takes_the_files(config):
    settings = load_config(config).site_settings("y")
    assert values(settings, "cap_w", "policy") == (22_000, "least-laxity")
    assert [values(route, "to", "ms", "wh") for route in settings.routes] == [("x", 1_080_000, 1250)]


def test_without_its_store_a_site_waits_a_lease_and_the_settle_time(config):
    site, opens_ms = configured_site(config, first_start=False), 40_000 + 800 + 500 + 7000
    site.say("a", report(), opens_ms - 1)
    assert site.grant("a")["reason"] == "starting"
    site.tick(opens_ms)
    assert site.grant("a")["mode_w"] == 10_000


@pytest.mark.parametrize(
    ("local_time", "cap_w"),
    [
        ("2027-01-11 16:58", 60_500),  # a Monday
        ("2027-01-11 17:00", 30_000),
        ("2027-01-12 18:00", 60_500),
        ("2027-01-15 19:59", 30_000),
        ("2027-01-15 20:00", 60_500),
        ("2027-01-16 22:59", 60_500),
        ("2027-01-16 23:00", 75_000),
        ("2027-01-17 05:28", 75_000),
        ("2027-01-17 05:30", 60_500),
    ],
)
def test_the_cap_follows_the_timetable_in_local_time(config, local_time, cap_w):
    date = datetime.fromisoformat(local_time).replace(tzinfo=ZoneInfo("Europe/Oslo"))
    site = configured_site(config, date_s=date.timestamp())
    site.tick(0)
    assert site.status["cap_w"] == cap_w


def test_the_meter_is_read_less_the_devices_until_it_is_too_old(config):
    site = configured_site(config)
    site.say("a", report())
    for now_ms in range(0, 150_000, 5000):
        site.say("a", report(2 + now_ms, 10_000, draw_w=10_000), now_ms)
        if now_ms <= 60_000:
            read_meter(site, b'{"ENERGY": {"Power": 14.5}}', now_ms)
    site.tick(149_999)
    assert (site.status["base_w"], site.status["alarms"]) == (4500, [])
    site.tick(150_000)
    assert (site.status["base_w"], site.status["alarms"]) == (12_000, ["meter_silent"])
