"""Runs inside the export of a released commit, and has the release write its files into `recorded/COMMIT/`."""

import contextlib
import json
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from gridhop import installation, load_scenario
from gridhop.processes import gridhop_command
from tests.release.places import load_config, save_scenario
from tests.release.recording.boards import record_board
from tests.release.recording.car_park import record_car_park
from tests.release.recording.store import record_store
from tests.release.surface.parts import PARTS

SCENARIO = {
    "format": 1,
    "slot_minutes": 30,
    "slots": 6,
    "start": "2025-03-01T08:00:00+01:00",
    "sites": [{"id": "yard", "cap_kw": [11, 11, 7.4, 7.4, 11, 11]}, {"id": "garasje ø", "cap_kw": 22}],
    "routes": [{"from": "yard", "to": "garasje ø", "slots": 1, "kwh": 0.5}],
    "requests": [
        {"id": "freezer", "site": "yard", "arrival": 0, "deadline": 3, "energy_kwh": 16.5, "modes_kw": [7.4, 11]}
        | {"criticality": 2.5, "departure": 5},
        {"id": "taxi, 7", "site": "yard", "arrival": 1, "deadline": 3, "energy_kwh": 20, "modes_kw": [22]}
        | {"mobile": True, "initial_kwh": 8},
    ],
}
PRICED_SCENARIO = {
    "format": 1,
    "slot_minutes": 60,
    "slots": 3,
    "worth_per_kwh": 2,
    "sites": [
        {"id": "yard", "cap_kw": 22, "volts": 240, "other_kw": [4, -3, 1], "demand_charge_per_kw": 0.5}
        | {"circuits": [{"id": "main", "max_a": 32}, {"id": "bay", "max_a": 16, "parent": "main"}]}
        | {"price_per_kwh": [0.3, 0.1, -0.05], "export_per_kwh": 0.04}
    ],
    "requests": [
        {"id": "van", "site": "yard", "arrival": 0, "deadline": 3, "energy_kwh": 9, "modes_kw": [2, 3, 7]}
        | {"circuit": "bay", "phases": [2], "amps_per_kw": 5, "full_kwh": 7, "tag": "ANNA"}
    ],
}


def gridhop(*arguments):
    subprocess.run(gridhop_command(*arguments), check=True, stdout=subprocess.DEVNULL)


def record_template(target):
    gridhop("init")
    (target / "init").mkdir(exist_ok=True)
    shutil.copy("gridhop.toml", target / "init")


def record_installation(target):
    path = Path(shutil.copy(target / "installation" / "gridhop.toml", "."))
    gridhop("init")
    gridhop("user", "add", "charger")
    gridhop("user", "add", "onlooker", "--role", "viewer")
    gridhop("user", "add", "main-meter", "--role", "meter", "--site", "x")
    config = load_config(path)
    installation.read_secret(config, "dashboard.token")
    with installation.open_store(config, "x") as store:
        record_store(path, store)
    made_afresh = shutil.ignore_patterns("mosquitto", "*.lock")
    shutil.copytree("state", target / "installation" / "state", ignore=made_afresh, dirs_exist_ok=True)


def record_scenario(target):
    Path("draft.json").write_text(json.dumps(SCENARIO))
    save_scenario(load_scenario("draft.json"), target / "scenario.json")
    gridhop("simulate", target / "scenario.json", "--policy", "paper", "--schedule", target / "schedule.csv")
    Path("draft.json").write_text(json.dumps(PRICED_SCENARIO))
    save_scenario(load_scenario("draft.json"), target / "priced-scenario.json")


def record_boards(target):
    for folder in (target / "boards").iterdir():
        record_board(folder)


def record_surface(target):
    """Writes `surface.json` with one entry a line, so that the file can be searched."""
    parts = []
    for name, read in PARTS.items():
        Path(name).mkdir()
        lines = [f"    {json.dumps(key)}: {json.dumps(facts)}" for key, facts in read(Path(name).resolve()).items()]
        parts.append(f'  "{name}": {{\n' + ",\n".join(lines) + "\n  }")
    (target / "surface.json").write_text("{\n" + ",\n".join(parts) + "\n}\n")


if __name__ == "__main__":
    recorders = (record_template, record_installation, record_car_park, record_scenario, record_boards, record_surface)
    for record in recorders:
        with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
            record(Path(sys.argv[1]))
