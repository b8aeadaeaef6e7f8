"""The linear program's rows that keep a site within its cap and its fuses."""

from aggregator_service.circuits.tree import Wiring
from sim_devices.scenarios.scenario import Site
from site_studies.solver.program import Program


def per_kw(program: Program, site: Site, wiring: Wiring | None, slot: int, scale: float = 1.0) -> dict[int, float]:
    """What a kW adds to each row. The limits are multiplied by `scale`, for a program that counts in kWh."""
    entries = {program.row(("cap", site.id, slot), upper=site.left_kw(slot) * scale): 1.0}
    if wiring:
        left_a = site.left_a(slot)
        for fuse in wiring.fuses:
            entries[program.row(("fuse", site.id, fuse, slot), upper=left_a[fuse] * scale)] = wiring.amps_per_kw
    return entries
