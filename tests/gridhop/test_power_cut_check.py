"""What `gridhop check` says of the worst case after a power cut."""

import msgspec
import pytest

from aggregator_service.settings.config import Config
from gridhop.checks.power_cut import check_power_cut

FUSE = [{"id": "main", "max_a": 25}]
KEPT = {"quirks": {"unlimited_offline": False}}


@pytest.mark.parametrize(
    ("circuits", "chargers", "heard", "outcome", "text"),
    [
        (FUSE, [{}, {}, {}], [], "warning", "96 A on main (25 A). Try each model"),
        (FUSE, [{}], ["c0", "c0-c2"], "warning", "64 A on main"),
        (FUSE, [{}, KEPT, KEPT], [], "warning", "57 A on main"),
        (FUSE, [KEPT, KEPT], [], "ok", "keep its limit"),
        (FUSE, [{"max_a": 16, "phases": [phase]} for phase in (1, 2, 3)], [], "ok", "16 A on a phase"),
        ([], [{"shared_a": 32}], [], "warning", "draw 64 A on c0-shared (32 A)."),
        ([], [{}, {}], [], "warning", "64 A on a phase, 44.2 kW in all (cap 17 kW)"),
    ],
)
def test_the_worst_case_is_given_in_amperes(circuits, chargers, heard, outcome, text):
    entries = [{"id": f"c{n}", "site": "yard", "max_a": 32, **own} for n, own in enumerate(chargers)]
    sites = [{"id": "yard", "cap_kw": 17, "circuits": circuits}]
    (verdict,) = check_power_cut(msgspec.convert({"format": 1, "sites": sites, "chargers": entries}, Config), heard)
    assert (verdict.outcome, text in verdict.text) == (outcome, True), verdict.text
