"""Copies of the recorded files, for tests to open."""

import shutil

import pytest

from tests.release.releases import COMMITS, RECORDED, SECOND


@pytest.fixture(params=COMMITS)
def stored(request, tmp_path):
    """A copy of what a release stored, since opening a file may migrate it."""
    return shutil.copytree(RECORDED / request.param, tmp_path / "stored")


@pytest.fixture
def car_park(tmp_path):
    """A copy of the installation with chargers, relays, meters and a tariff."""
    return shutil.copytree(SECOND / "car-park", tmp_path / "car-park")


@pytest.fixture
def config(stored):
    return stored / "installation" / "gridhop.toml"
