"""The recorded `car-park/gridhop.toml` means what it meant: its circuits, meters, cap signals, chargers and relays."""

import json

import pytest

from tests.release.car_park import FRIDAY_S, HOUR_S, PLUGGED_IN_S, printed_logins
from tests.release.places import load_config
from tests.release.sites import configured_site, publish
from tests.support.builders import HOUR_MS, need, report

MQTT_KINDS = "shelly-pro-3em shelly-pro-3em-monophase shelly-3em tasmota tasmota-sml dsmr-reader dsmr-reader-split"
MQTT_KINDS += " amsreader amsreader-raw evcc victron"
KINDS = {
    **dict.fromkeys(MQTT_KINDS.split(), 'topic = "m"'),
    "home-assistant": 'topic = "m", total = "{topic}/sensor/grid/state"',
    **dict.fromkeys(("sunspec", "solaredge", "eastron-sdm630"), 'modbus = "127.0.0.1:5020"'),
}


@pytest.fixture
def site(car_park):
    """With an empty store."""
    return configured_site(car_park / "gridhop.toml", date_s=PLUGGED_IN_S)


def values(record, names):
    return tuple(getattr(record, name) for name in names.split())


def by_circuit(site, figure):
    return {circuit["id"]: circuit[figure] for circuit in site.last["sites/x/supply"]["circuits"]}


def test_init_keeps_every_login_and_each_charger_and_relay_keeps_its_address_and_password(cli, car_park):
    def logins():
        stored = (json.loads(path.read_text()) for path in (car_park / "state" / "logins").iterdir())
        return {(login["name"], login["role"], login.get("site"), login["password"]) for login in stored}

    before, printed = logins(), printed_logins((car_park / "bridge-list.txt").read_text())
    cli("init", "-c", car_park / "gridhop.toml")
    assert logins() >= before
    assert list(printed) == ["ACE0123.B", "right", "shed", "boiler", "pump"]
    assert printed_logins(cli("bridge", "list", "-c", car_park / "gridhop.toml").stdout).items() >= printed.items()


def test_silent_meters_and_a_silent_cap_signal_give_the_configured_worst_case(site):
    site.tick(0)
    assert by_circuit(site, "parent") == {"main": None, "garage": "main", "bay": "garage"}
    assert by_circuit(site, "max_ma") == {"main": 100_000, "garage": 40_000, "bay": 20_000}
    assert by_circuit(site, "other_ma") == {"main": [40_000] * 3, "garage": [5000, 0, 5000], "bay": [0] * 3}
    assert (site.status["cap_w"], site.status["base_w"]) == (35_000, 3 * 40 * 240)


def test_each_meter_and_the_cap_signal_are_read_from_their_topics(site):
    publish(site, "main-meter/status/em:0", {"a_act_power": 2400, "b_act_power": 1200, "c_act_power": 4800})
    publish(site, "garage/meter", {"first": {"kw": 0.72}, "second": {"kw": -0.24}})
    publish(site, "grid/limit", {"limit": {"kw": 41.5}})
    site.tick(5000)
    meters = {meter["name"]: (meter["power_w"], meter["phases_ma"]) for meter in site.last["sites/x/supply"]["meters"]}
    assert meters == {"main": (8400, [10_000, 5000, 20_000]), "garage": (960, [1000, None, 3000])}
    assert (site.status["cap_w"], site.status["cap_source"]) == (41_500, "signal")


@pytest.mark.parametrize(
    ("device", "watts", "circuit", "load_ma"),
    [
        ("left", 7200, "bay", [10_000] * 3),
        ("left-c2", 7200, "bay", [10_000] * 3),
        ("right", 2000, "garage", [0, 10_000, 0]),
        ("boiler", 2400, "garage", [0, 0, 10_000]),
        ("freezer", 400, "garage", [0, 2000, 0]),
        ("pump", 1000, "main", [6000] * 3),  # its phase is unknown, so it counts on each
    ],
)
def test_each_device_loads_its_circuit_and_phases_and_may_have_the_longest_lease(site, device, watts, circuit, load_ma):
    site.say(device, report(request=None, draw_w=watts, lease_ms=HOUR_MS))
    assert by_circuit(site, "load_ma")[circuit] == load_ma
    assert site.grant(device)["lease_ms"] == 400_000


def test_the_essential_device_keeps_its_power_before_a_more_urgent_one(site):
    publish(site, "grid/limit", {"limit": {"kw": 31}})  # 2.2 kW above the silent meter's worst case
    site.say("freezer", report(request=need(energy_wh=2000, due_ms=20 * HOUR_MS, modes_w=[2000])))
    site.say("boiler", report(request=need(energy_wh=2000, due_ms=HOUR_MS, modes_w=[2000])))
    assert (site.grant("freezer")["mode_w"], site.grant("boiler")["mode_w"]) == (2000, 0)


@pytest.mark.parametrize(("hour", "terms"), [(21, None), (23, (6000, 7 * HOUR_MS)), (23 - 24, None)])
def test_the_standing_request_starts_on_friday_night_only(car_park, hour, terms):
    site = configured_site(car_park / "gridhop.toml", date_s=FRIDAY_S + hour * HOUR_S - 1)
    command = site.say("boiler", report(request=None), 1000).get("devices/boiler/command")
    assert (command and (command["energy_wh"], command["due_ms"])) == terms


def test_the_settings_of_chargers_and_relays_are_as_set(car_park):
    config = load_config(car_park / "gridhop.toml")
    assert values(config.ocpp, "listen lease_seconds reading_seconds") == ("127.0.0.1:9001", 240, 20)
    assert [values(each, "id site version min_a max_a safe_a min_off_seconds") for each in config.chargers] == [
        ("left", "x", "1.6", 8, 16, 0, 45),
        ("right", "x", None, 6, 20, 6, 30),
        ("shed", "annex", "2.0.1", 6, 32, 0, 30),
    ]
    assert [values(each.quirks, "unit profile unlimited_offline") for each in config.chargers] == [
        (None, None, None),
        (None, "duration", False),
        ("W", None, None),
    ]
    assert [values(each, "id kw channel lease_seconds min_on_seconds min_off_seconds") for each in config.relays] == [
        ("boiler", 2, 2, 90, 120, 60),
        ("pump", 0.8, 1, 180, 0, 0),
    ]
    assert values(config.fleet, "chargers weather") == (("shed",), "annex")


def test_meters_on_modbus_and_on_other_brokers_and_a_price_file_are_as_set(car_park):
    annex = load_config(car_park / "gridhop.toml").site_settings("annex")
    main, roof, workshop = annex.meters
    assert values(main, "modbus modbus_unit registers total") == ("127.0.0.1:5020", 7, "holding", "40:int32*0.1")
    assert values(main, "balanced poll_seconds lag_seconds noise_w worst_case_kw") == (True, 2, 1.5, 40, 9)
    assert values(roof, "circuit kind modbus sunspec_meter") == ("roof", "solaredge", "127.0.0.1:5021", 2)
    assert values(workshop.address(), "port username password") == (1885, "home", "throwaway")
    assert workshop.layout().topics == ["workshop/state", "workshop/alive"]
    assert [values(poll, "topic payload") for poll in workshop.layout().polls] == [("workshop/ask", "now")]
    assert values(annex.cap_signal, "dimmed_kw silent_kw devices_only") == (4.2, 3, True)
    assert annex.tariff.demand_charge_per_kw == 12.5
    folder = car_park.resolve()
    assert (annex.cap_signal.ca, annex.tariff.feed.path) == (str(folder / "home.pem"), str(folder / "prices.json"))


@pytest.mark.parametrize("kind", KINDS)
def test_each_released_kind_of_meter_is_still_known(tmp_path, kind):
    meter = f'{{ kind = "{kind}", {KINDS[kind]}, worst_case_kw = 1 }}'
    (tmp_path / "gridhop.toml").write_text(f'format = 1\n[[sites]]\nid = "x"\ncap_kw = 9\nmeter = {meter}')
    assert [meter.kind for meter in load_config(tmp_path / "gridhop.toml").site_settings("x").meters] == [kind]
