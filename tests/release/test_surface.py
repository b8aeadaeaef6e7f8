"""Today's surface, compared with the `surface.json` of each release."""

import json

import pytest

from tests.release.releases import COMMITS, RECORDED
from tests.release.surface.compare import breaks
from tests.release.surface.parts import PARTS


@pytest.mark.parametrize("part", PARTS)
def test_all_that_a_release_offered_is_still_offered(part, tmp_path):
    today = PARTS[part](tmp_path)
    surfaces = {commit: json.loads((RECORDED / commit / "surface.json").read_text()) for commit in COMMITS}
    recorded = {commit: surface[part] for commit, surface in surfaces.items() if part in surface}
    assert recorded
    for commit, released in recorded.items():
        assert released
        found = breaks(released, today)
        assert not found, "\n".join([f"since {commit}:", *found])


@pytest.mark.parametrize("commit", COMMITS)
def test_every_recorded_part_is_still_compared(commit):
    assert json.loads((RECORDED / commit / "surface.json").read_text()).keys() <= PARTS.keys()
