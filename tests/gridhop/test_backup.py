"""`gridhop backup` and `gridhop restore`, as an operator meets them."""

import itertools
import json
import os
import shutil
import sqlite3
import zipfile
from contextlib import closing
from pathlib import Path

import pytest

from aggregator_service.accounts.records import Record, Records
from aggregator_service.backup.state_folder import in_use
from aggregator_service.circuits.tree import CircuitTree
from aggregator_service.safety.ledger import Ledger
from aggregator_service.safety.stored_holds import StoredHolds
from aggregator_service.settings.config import load_config
from aggregator_service.settings.wiring import SiteWiring
from gridhop import installation
from gridhop.logins import Logins
from site_portal.drivers.records import DriverRecords

CONFIG = """format = 1
fleet.devices = 0
sites = [{ id = "yard", cap_kw = 20 }]
chargers = [{ id = "cp1", site = "yard", max_a = 16 }]
"""


def install(folder, text=CONFIG):
    folder.mkdir(exist_ok=True)
    config = installation.create(folder / "gridhop.toml", text)
    record(config, "first")
    return config


def record(config, card):
    with installation.open_store(config, "yard") as store:
        Records(store).add(Record("cp1", "", card, "finished", 1500, 1500, 0, 1.8e9, 1.8e9, 1.8e9, card))
        store.commit(0)


def cards(config):
    with installation.open_store(config, "yard") as store:
        return [row.tag for _, row in Records(store).latest(2**62, 10)]


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def rewritten(path, change):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    manifest = json.loads(members.pop("manifest.json"))
    change(manifest, members)
    with zipfile.ZipFile(path, "w") as archive:
        for name, data in (members | {"manifest.json": json.dumps(manifest)}).items():
            archive.writestr(name, data)


def adding(name):
    def change(manifest, members):
        members[name], manifest["files"][name] = members["gridhop.toml"], manifest["files"]["gridhop.toml"]

    return change


@pytest.fixture
def config(cli, tmp_path):
    config = install(tmp_path)
    cli("backup", "saved")
    return config


def test_a_backup_of_a_running_site_comes_back_whole_on_a_new_machine(cli, config, tmp_path):
    state, other = Path(config.state_dir), tmp_path / "new"
    (state / "more").mkdir()
    (state / "more/own.txt").write_text("anything")
    with installation.open_store(config, "yard") as store:
        Records(store).add(Record("cp1", "", "r", "finished", 1, 1, 0, 1.8e9, 1.8e9, 1.8e9, "in the log"))
        store.commit(0)
        cli("backup", "saved")
    other.mkdir()
    cli("restore", "saved", "-c", other / "gridhop.toml")
    moved = load_config(other / "gridhop.toml")
    assert cards(moved) == ["in the log", "first"]
    assert Logins(moved).all() == Logins(config).all()
    assert (other / "gridhop-state/more/own.txt").read_text() == "anything"
    assert not any(path.stat().st_mode & 0o077 for path in (tmp_path / "saved", other / "gridhop-state"))


def test_a_restore_lists_later_charges_and_waits_out_the_newer_configurations_leases(cli, config, tmp_path):
    record(config, "later")
    (tmp_path / "gridhop.toml").write_text(CONFIG + "ocpp.lease_seconds = 1000\n")
    assert "no longer on the bills: 1, with 1.500 kWh" in cli("restore", "saved").stdout
    (aside,) = Path(config.state_dir).glob("before-restore-*")
    assert (cards(config), (tmp_path / "gridhop.toml").read_text()) == (["first"], CONFIG)
    assert ",later," in (aside / "charges-since-backup.csv").read_text()
    assert "1000" in (aside / "gridhop.toml").read_text() and (aside / "yard.db").exists()
    settings = config.site_settings("yard")
    for _start in range(2):
        with installation.open_store(config, "yard") as store:
            ledger = Ledger(settings.lease_ms, SiteWiring(CircuitTree((), settings.volts), {}))
            StoredHolds(settings, ledger, store, 0).save(0)
            store.commit(0)
        assert ledger.closed_until_ms > 1_015_000


def test_a_backup_names_the_files_that_it_does_not_cover(cli, tmp_path):
    install(tmp_path, CONFIG + 'broker.ca = "own-ca.pem"\n')
    (tmp_path / "own-ca.pem").touch()
    assert "own-ca.pem lies outside the state folder" in cli("backup").stdout
    assert len(list(tmp_path.glob("gridhop-*.backup"))) == 1


def test_a_restore_lets_nobody_back_in(cli, config):
    cli("user", "add", "guest")
    link = DriverRecords(config).link("cp1")
    cli("backup", "saved")
    cli("user", "remove", "guest")
    cli("user", "remove", "cp1")
    DriverRecords(config).revoke("cp1")
    logins, new_link = Logins(config).all(), DriverRecords(config).link("cp1")
    assert "stay removed: guest" in cli("restore", "saved").stdout
    assert Logins(config).all() == logins
    assert [DriverRecords(config).device_of(each) for each in (link, new_link)] == [None, "cp1"]


def test_a_damaged_store_and_configuration_are_replaced(cli, config, tmp_path):
    for path in (tmp_path / "gridhop.toml", Path(config.state_dir) / "yard.db"):
        path.write_bytes(b"\xff rubbish" * 1000)
    assert "any charges since the backup are lost" in cli("restore", "saved").stdout
    assert cards(config) == ["first"]


def test_a_backup_replaces_only_a_backup_and_fails_on_a_damaged_store(cli, config, tmp_path):
    assert "is not a backup" in cli("backup", "gridhop.toml", status=2).stderr
    (Path(config.state_dir) / "yard.db").write_bytes(b"rubbish" * 1000)
    before = contents(tmp_path)
    assert "yard.db: cannot copy" in cli("backup", "saved", status=1).stderr
    assert contents(tmp_path) == before


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda path: path.write_bytes(b""), "not a Gridhop backup"),
        (lambda path: zipfile.ZipFile(path, "w").close(), "not a Gridhop backup"),
        (lambda path: path.write_bytes(path.read_bytes()[:-200]), "end is missing"),
        (lambda path: path.write_bytes(path.read_bytes()[:-1]), "checksum"),
        (lambda path: rewritten(path, lambda manifest, _: manifest.update(format=2)), "newer release"),
        (lambda path: rewritten(path, lambda _, members: members.pop("state/yard.db")), "not those that it lists"),
        (lambda path: rewritten(path, lambda m, _: m["files"]["state/yard.db"].update(bytes=2**60)), "damaged"),
        *(
            (lambda path, name=name: rewritten(path, adding(name)), "not allowed")
            for name in ("state/../outside", "outside", "state//x", "state/yard.new", "state/yard.db/x")
        ),
    ],
)
def test_a_bad_backup_is_refused_with_the_cause_and_changes_nothing(cli, config, tmp_path, spoil, cause):
    spoil(tmp_path / "saved")
    before = contents(tmp_path)
    assert cause in cli("restore", "saved", status=2).stderr
    assert contents(tmp_path) == before


def test_any_changed_byte_is_noticed(cli, config, tmp_path):
    path, whole = tmp_path / "saved", (tmp_path / "saved").read_bytes()
    for place in range(0, len(whole), len(whole) // 25):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 1]) + whole[place + 1 :])
        cli("restore", path, status=2)


def test_a_backup_with_a_newer_store_is_refused(cli, config, tmp_path):
    with closing(sqlite3.connect(Path(config.state_dir) / "yard.db")) as database:
        database.execute("PRAGMA user_version = 99")
    cli("backup", "saved")
    before = contents(tmp_path)
    assert "schema 99" in cli("restore", "saved", status=2).stderr
    assert contents(tmp_path) == before


def test_another_installation_is_replaced_only_if_the_operator_says_so(cli, config, tmp_path):
    other, path = install(tmp_path / "other"), tmp_path / "other/gridhop.toml"
    before = contents(tmp_path)
    assert "another installation" in cli("restore", "saved", "-c", path, status=2).stderr
    assert contents(tmp_path) == before
    cli("restore", "saved", "-c", path, "--replace-other")
    assert Logins(other).all() == Logins(config).all()


def test_a_copy_of_an_installation_does_not_take_the_originals_state_folder(cli, tmp_path):
    install(tmp_path, CONFIG + f'state_dir = "{tmp_path / "state"}"\n')
    cli("backup", "saved")
    (tmp_path / "trial").mkdir()
    assert "make it an empty folder" in cli("restore", "saved", "-c", "trial/gridhop.toml", status=2).stderr


def test_nothing_is_restored_while_a_part_runs(cli, config, tmp_path):
    before = contents(tmp_path)
    with in_use(Path(config.state_dir)):
        assert "Gridhop is running" in cli("restore", "saved", status=1).stderr
    assert contents(tmp_path) == before


@pytest.mark.slow
def test_a_restore_that_is_cut_off_at_any_step_keeps_the_parts_out_and_can_be_finished(cli, tmp_path, monkeypatch):
    config, rename = install(tmp_path), os.rename
    cli("backup", "saved")
    for step in itertools.count():
        record(config, "later")
        steps = iter(range(step))

        def cut_off(*paths, steps=steps):
            if next(steps, None) is None:
                raise SystemExit(9)
            rename(*paths)

        with monkeypatch.context() as patch:
            patch.setattr(os, "rename", cut_off)
            try:
                cli("restore", "saved", status=9)
            except AssertionError:  # no step was left to cut off
                break
        assert "interrupted" in cli("run", status=1).stderr
        cli("restore", "saved")
        (aside,) = Path(config.state_dir).glob("before-restore-*")
        assert cards(config) == ["first"] and {"yard.db", "logins", "gridhop.toml"} <= set(os.listdir(aside))
        shutil.rmtree(aside)
    assert step > 8
