import json

import pytest

from tests.release.releases import COMMITS, RECORDED
from tests.release.surface.compare import breaks
from tests.release.surface.parts import PARTS


@pytest.mark.parametrize("part", PARTS)
def test_all_that_a_release_offered_is_still_offered(part, tmp_path):
    today = PARTS[part](tmp_path)
    for commit in COMMITS:
        released = json.loads((RECORDED / commit / "surface.json").read_text())[part]
        assert released
        found = breaks(released, today)
        assert not found, "\n".join([f"since {commit}:", *found])
