"""`gridhop board flash` and `gridhop board provision`, and the TOML file that describes a board."""

import json
from types import SimpleNamespace

import pytest

from aggregator_service.errors import InputError, RunError
from aggregator_service.mqtt.broker_address import BrokerAddress
from gridhop.board import flash, port, provision
from gridhop.board.board_file import board_settings, load_board_file
from tests.support.installations import install
from tests.support.tools import REPOSITORY, reserve_port, wait_for
from tests.support.usb import Usb

FILE = 'device = "b1"\nsite = "depot"\nwifi_ssid = "Café \\"lab\\""\nwifi_password = "pw"\n'


@pytest.fixture
def usb(board, stack):
    return stack.enter_context(Usb(board))


@pytest.fixture
def serial_port(usb):
    return usb.port


def test_provision_through_mpremote_until_the_load_follows_its_grant(
    cli, board, serial_port, mosquitto, spawn, tmp_path
):
    spawn("serve", "-c", install(tmp_path, mosquitto.port), "--site", "depot")
    (tmp_path / "board.toml").write_text(FILE, encoding="utf-16")
    (board.flash / "device_firmware").mkdir()
    (board.flash / "device_firmware" / "outdated.py").touch()
    (board.flash / "state.json").write_text('{"format": 1, "device": "b1", "site": "depot", "safe_w": 0}')
    assert "b1 is online and reports to depot" in cli("board", "provision", "board.toml", "--port", serial_port).stdout
    assert json.loads((board.flash / "settings.json").read_text())["wifi_ssid"] == 'Café "lab"'
    assert sorted(path.name for path in board.flash.iterdir()) == [
        "device_firmware",
        "main.py",
        "settings.json",
        "state.json",
    ]
    assert not (board.flash / "device_firmware" / "outdated.py").exists()
    board.press()
    board.wait_levels(1, 1, 1)


@pytest.mark.slow
def test_the_ten_minute_demo_of_the_testbed_page(cli, board, serial_port, spawn, tmp_path):
    cli("init", "--tls", "127.0.0.1", "--speed", 60)
    config = tmp_path / "gridhop.toml"
    config.write_text(config.read_text().replace("8883", str(reserve_port())).replace("0.0.0.0", "127.0.0.1"))
    for part in ("broker", "serve", "fleet"):
        spawn(part)
    flags = ("--device", "board-1", "--site", "depot", "--wifi-ssid", "lab", "--mobile")
    (tmp_path / "password.toml").write_text('wifi_password = "pw"')  # in the demo the user types it in
    cli("board", "provision", "password.toml", "--port", serial_port, *flags)
    board.press()
    wait_for(lambda: board.levels()[0])
    cli("site", "cap", "depot", 0)
    wait_for(lambda: json.loads((board.flash / "state.json").read_text())["site"] == "mall")
    left = len(board.changes(25))
    wait_for(lambda: any(level for _, level in board.changes(25)[left:]))


def test_a_board_that_stays_silent_is_explained(cli, board, serial_port, mosquitto, tmp_path):
    install(tmp_path, mosquitto.port)
    (tmp_path / "board.toml").write_text(FILE)
    board.set("no-wifi")
    error = cli("board", "provision", "board.toml", "--port", serial_port, "--wait", 1, status=1).stderr
    assert "check the Wi-Fi name and password" in error


def test_a_file_that_arrives_damaged_leaves_the_board_without_main(board, serial_port, monkeypatch):
    def run_and_damage(*arguments):
        output = port.mpremote(*arguments)
        (board.flash / "a.py").write_text("damaged")
        return output

    monkeypatch.setattr(provision, "mpremote", run_and_damage)
    with pytest.raises(RunError, match=r"a\.py on the board differs"):
        provision.write_files(serial_port, {"main.py": b"import a", "a.py": b"pass"})
    assert not (board.flash / "main.py").exists()


@pytest.mark.parametrize(
    ("described", "complaint"),
    [
        ({"wiring": {"modes": [{"kw": 1, "pins": [34]}]}}, "GPIO 34 is input only"),
        ({"wiring": {"meter_pin": 7}}, "meter_pin: GPIO 7 is wired to the flash"),
        ({"wiring": {"led_pin": 25}}, "GPIO 25 is already used for modes"),
        ({"wiring": {"plug_pin": 24}}, "has no GPIO 24"),
        ({"wiring": {"pwm_pin": 18}}, "give each a duty"),
        ({"wiring": {"activ_low": True}}, "did you mean 'active_low'"),
        ({"safe_kw": 2}, "must be one of the modes"),
        ({"device": "a/b"}, "device: expected an id"),
    ],
)
def test_unfit_settings_are_refused(described, complaint):
    with pytest.raises(InputError, match=complaint):
        board = load_board_file(None, {"device": "b1", "site": "depot", "wifi_ssid": "lab"} | described)
        board_settings(board, BrokerAddress("127.0.0.1", reserve_port()), "esp32", 1)


def settings_for(chip, path=None, **described):
    board = load_board_file(path, {"device": "b1", "site": "depot", "wifi_ssid": "lab"} | described)
    return board_settings(board, BrokerAddress("127.0.0.1", reserve_port()), chip, 1)


def test_the_example_files_are_valid():
    assert settings_for("esp32", REPOSITORY / "examples" / "board.toml")["active_low"]
    heat_pump = settings_for("esp32", REPOSITORY / "examples" / "sg-ready.toml")
    assert [mode["pins"] for mode in heat_pump["modes"]] == [[26], [26, 25]]  # GPIO 25 alone would block the pump


@pytest.mark.parametrize(
    ("chip", "wiring", "pins"),
    [
        ("esp32", {}, ([25, 26, 27], 2, 0)),
        ("esp32s3", {}, ([4, 5, 6], 7, 0)),
        ("esp32c3", {}, ([4, 5, 6], 7, 9)),
        ("esp32c3", {"button_pin": 0, "led_pin": False}, ([4, 5, 6], None, 0)),
        ("esp32s3", {"modes": [{"kw": 1, "pins": [7, 35]}]}, ([7, 35], 2, 0)),  # as it was released
    ],
)
def test_each_chip_has_a_wiring(chip, wiring, pins):
    data = settings_for(chip, wiring=wiring)
    assert (data["modes"][-1]["pins"], data.get("led_pin"), data["button_pin"]) == pins


def image(tmp_path, chip_id, table_at):
    data = bytearray(b"\xe9" + bytes(0x9000))
    data[12], data[table_at : table_at + 2] = chip_id, b"\xaa\x50"
    (tmp_path / "image.bin").write_bytes(data)
    return tmp_path / "image.bin"


def test_the_image_decides_the_chip_and_the_address(tmp_path):
    assert flash.identify(image(tmp_path, 0, 0x7000)) == ("esp32", 0x1000)
    assert flash.identify(image(tmp_path, 9, 0x8000)) == ("esp32s3", 0)
    with pytest.raises(InputError, match=r"not the \.app-bin"):
        flash.identify(image(tmp_path, 0, 0x100))


def test_esptool_takes_our_arguments_and_its_failure_is_explained(cli, tmp_path):
    error = cli("board", "flash", image(tmp_path, 0, 0x7000), "--port", tmp_path / "no-port", status=1).stderr
    assert "esptool failed: the port does not exist" in error


def test_finding_the_port(monkeypatch):
    ports = [SimpleNamespace(device="builtin", vid=None)]
    monkeypatch.setattr("serial.tools.list_ports.comports", lambda: ports)
    with pytest.raises(RunError, match="no board found"):
        port.find_port(None)
    ports.append(SimpleNamespace(device="first", vid=0x10C4))
    assert port.find_port(None) == "first"
    ports.append(SimpleNamespace(device="second", vid=0x1A86))
    with pytest.raises(InputError, match="first, second"):
        port.find_port(None)
