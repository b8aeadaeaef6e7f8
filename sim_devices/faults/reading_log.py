"""Which of a building's meter readings reached the site, and so how recent the site's knowledge could be."""

import json
import math
from collections.abc import Callable
from typing import NamedTuple

from sim_devices.faults.building import STEP_MS, Building, Flows
from sim_devices.faults.machines import SiteMachine
from sim_devices.physics.wires import Fuse


class News(NamedTuple):
    """Something from which the site can tell the other load: a reading, or a silence."""

    at_ms: int
    shows_ms: int  # the instant whose load it shows
    span_from_ms: float  # the site takes it to show any instant from this one on


class ReadingLog:
    def __init__(self, building: Building, site: SiteMachine) -> None:
        self.site_down_ms = -math.inf  # when the site was last down
        self._building, self._site = building, site
        self._news: dict[str, list[News]] = {circuit: [] for circuit in building.meters}
        self._arrived_ms = dict.fromkeys(building.meters, -math.inf)
        self._has_latest = dict.fromkeys(building.meters, False)  # the meter's latest reading reached the site

    def step(self, devices_w: Flows, now_ms: int, *, is_cut: bool) -> None:
        """Step the building, and pass its readings to the site unless the way there `is_cut`."""
        building, traits, is_up = self._building, self._building.traits, self._site.site is not None
        if not is_up:
            self.site_down_ms = now_ms
        for circuit, reading_w in building.step(devices_w, now_ms).items():
            if reading_w:
                self._has_latest[circuit] = is_up and not is_cut
                if self._has_latest[circuit]:
                    self._arrived_ms[circuit] = now_ms
                    payload = json.dumps(building.message(circuit, reading_w)).encode()
                    self._site.receive(f"meters/{circuit}", payload, retained=False)
            measured_ms = building.meters[circuit].measured_ms
            if is_up and now_ms - self._arrived_ms[circuit] >= traits.max_age_ms:  # the worst case applies
                self._news[circuit].append(News(now_ms, now_ms, math.inf))
            elif is_up and measured_ms is not None and self._has_latest[circuit]:
                # The silence of a meter that sends only changes says that nothing had changed a period earlier.
                span_ms = traits.lag_ms + (0 if reading_w else traits.period_ms)
                self._news[circuit].append(News(now_ms, measured_ms - STEP_MS, now_ms - span_ms))

    def known_ms(self, fuse: Fuse, by_ms: int, is_blurred: Callable[[News], bool] = lambda _: False) -> int:
        """The latest instant whose other load on `fuse` the site had been shown by `by_ms`, blurred news aside."""
        shown_ms = (
            next((n.shows_ms for n in reversed(self._news[circuit]) if n.at_ms <= by_ms and not is_blurred(n)), 0)
            for circuit in self._building.meters_of(fuse)
        )
        return min(shown_ms, default=by_ms)
