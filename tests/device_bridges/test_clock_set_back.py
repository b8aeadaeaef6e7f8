"""A charger whose clock is ahead takes the bridge's time when it boots, so its next messages look old."""

import pytest

from tests.support.depot import VERSIONS, Depot, charger


@pytest.mark.parametrize("version", VERSIONS)
def test_a_car_that_comes_just_after_the_clock_was_set_back_is_charged(version):
    depot = Depot(charger(version=version, clock_ahead_s=120))
    depot.run(15)
    depot.plug_in(tag="card")
    depot.run(30)
    assert depot.amps() == 25
