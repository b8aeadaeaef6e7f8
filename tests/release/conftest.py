import shutil

import pytest

from tests.release.releases import FIRST


@pytest.fixture
def stored(tmp_path):
    """A copy of what the first release stored, since opening a file may migrate it."""
    return shutil.copytree(FIRST, tmp_path / "stored")


@pytest.fixture
def config(stored):
    return stored / "installation" / "gridhop.toml"
