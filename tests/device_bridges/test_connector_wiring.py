"""Connectors on their own phases and circuits, and a limit that they share, judged by the true currents."""

import pytest
from msgspec.structs import replace

from tests.support.depot import VERSIONS, Depot, charger


def peaks_a(depot, phases, seconds):
    """The highest true current on each phase of cp1's cable. `phases` is how its connectors are really wired."""
    peaks = [0, 0, 0]
    for _ in range(2 * seconds):
        depot.run(0.5)
        now = [0, 0, 0]
        for outlet, wired in zip(depot.chargers["cp1"].outlets, phases, strict=True):
            for phase, amps in zip(wired, outlet.currents_a, strict=False):
                now[phase - 1] += amps
        peaks = [max(peak, round(amps)) for peak, amps in zip(peaks, now, strict=True)]
    return peaks


def two_cars(depot, phases=(3, 3)):
    for number, count in enumerate(phases, 1):
        depot.plug_in(phases=count, number=number)
    return depot


def twin(version="1.6", **config):
    return charger(connectors=2, version=version, config=config)


@pytest.mark.parametrize("version", VERSIONS)
def test_two_connectors_keep_within_their_shared_limit_and_one_alone_gets_all_of_it(version):
    depot = two_cars(Depot(twin(version, shared_a=20), fuse_a=63))
    assert peaks_a(depot, [(1, 2, 3)] * 2, 40) == [20, 20, 20]
    depot.chargers["cp1"].unplug(1)
    assert peaks_a(depot, [(1, 2, 3)] * 2, 40) == [20, 20, 20]
    assert depot.amps(number=2) == 20


def test_a_shared_limit_holds_at_a_site_without_circuits_and_limits_nothing_else():
    heater = {"id": "heater", "site": "yard", "kind": "shelly", "topic": "boiler", "kw": 9}
    depot = Depot(twin(shared_a=20), charger(), relays=[heater], fuse_a=200)
    site = replace(depot.config.sites[0], circuits=(), cap_kw=45)
    depot.site.crash()
    depot.site.settings = replace(depot.config, sites=(site,)).site_settings("yard")
    depot.site.start()
    two_cars(depot).plug_in("cp2")
    depot.command("heater", do="start", energy_wh=9000, due_ms=3_600_000)
    assert peaks_a(depot, [(1, 2, 3)] * 2, 60) == [20, 20, 20]
    assert (depot.amps("cp2"), depot.relays["heater"].is_on) == (32, True)


@pytest.mark.parametrize(
    ("phases", "cars", "amps"),
    [
        ([(1, 2, 3), (2, 3, 1)], (1, 1), [25, 25, 0]),
        ([(1,), (3,)], (1, 1), [25, 0, 25]),
        ([(1, 2, 3), (2,)], (3, 1), None),
    ],
)
def test_each_connector_counts_on_its_own_phases(phases, cars, amps):
    depot = two_cars(Depot(twin(connectors=[{"phases": each} for each in phases])), cars)
    peaks = peaks_a(depot, phases, 90)
    assert max(peaks) == 25
    assert peaks == amps or (amps is None and depot.amps(number=1) + depot.amps(number=2) == 25)


def test_each_connector_keeps_within_its_own_circuit():
    circuits = [{"id": "main", "max_a": 63}, {"id": "left", "max_a": 10}, {"id": "right", "max_a": 16}]
    depot = two_cars(Depot(twin(circuit="left", connectors=[{}, {"circuit": "right"}]), site={"circuits": circuits}))
    assert peaks_a(depot, [(1, 2, 3)] * 2, 30) == [26, 26, 26]
    assert (depot.amps(number=1), depot.amps(number=2)) == (10, 16)
