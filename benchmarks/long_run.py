"""Times `gridhop import` and `simulate` on a year of records, and `simulate` again with ten times the slots."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from msgspec.structs import replace

from benchmarks.measure import REFERENCE
from gridhop.processes import gridhop_command
from sim_devices.scenarios.scenario import load_scenario, save_scenario


def timed(*arguments: object) -> str:
    began = time.perf_counter()
    process = subprocess.Popen(gridhop_command(*arguments), stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"{arguments[0]} failed")
    return f"{time.perf_counter() - began:.1f} s, {usage.ru_maxrss / 1000:.0f} MB"


def main() -> None:
    records = REFERENCE / "data/acn-caltech-2020.json"
    if not records.exists():
        print("skipped: it needs data/acn-caltech-2020.json in the folder that GRIDHOP_REFERENCE names")
        return
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "year.json"
        for sites, cap_kw in ((1, 30), (5, 10)):
            cost = timed("import", records, "-o", path, "--sites", sites, "--cap-kw", cap_kw)
            print(f"{sites} x {cap_kw} kW: import {cost}")
            for policy in ("paper", "lookahead"):
                print(f"  {policy}: {timed('simulate', path, '--policy', policy)}")
        year = load_scenario(path)
        save_scenario(replace(year, slots=10 * year.slots), path)
        print(f"  with {10 * year.slots:,} slots in place of {year.slots:,}: {timed('simulate', path)}")


if __name__ == "__main__":
    main()
