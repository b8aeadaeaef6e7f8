"""What the commands print under `--json`."""

import contextlib
import io
import json

from gridhop.cli import main
from tests.release.surface.shapes import of_samples
from tests.support.builders import request, scenario_data
from tests.support.installations import install
from tests.support.tools import reserve_port

RECORDS = """Site,Charger,Plugged in,Unplugged,Energy (kWh)
Yard,Y1,2025-03-21 07:42,2025-03-21 16:05,31.4
Yard,Y2,2025-03-21 08:03,2025-03-21 12:30,18.25
"""


def read_outputs(folder):
    scenario, records = folder / "scenario.json", folder / "records.csv"
    scenario.write_text(json.dumps(scenario_data(request(), sites=[{"id": "x", "cap_kw": 10}], routes=[])))
    records.write_text(RECORDS)
    runs = {
        "simulate": [scenario],
        "simulate --live": [scenario],
        "solve": [scenario],
        "compare --sweep": [scenario, "--policy", "paper"],
        "import": [records, "-o", folder / "imported.json"],
        "check": ["-c", install(folder, reserve_port(), devices=0)],
    }
    entries = {}
    for name, arguments in runs.items():
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            assert main([*name.split(), *map(str, arguments), "--json"]) == 0
        entries |= of_samples(name, [json.loads(printed.getvalue())])
    return entries
