"""Checks that no limit changes on a steady day, once the cars have started."""

from collections import Counter

from sim_devices.faults.building import Building, Flows
from sim_devices.faults.electrician import Electrician
from sim_devices.faults.machines import SiteMachine, ViolationError

CORRECTION_MS = 45_000  # a cut, and the handovers of the new plan


def planned_mode_w(machine: SiteMachine, device: str) -> int:
    known = machine.site.in_lease.devices.get(device) if machine.site else None
    return known.target_w if known else 0


class Calm:
    """A site that is not told its meter's noise must take a high reading for more load.

    So where the plan fills a fuse to within that noise, one correction is allowed, and counted.
    """

    def __init__(self, from_ms: int, building: Building, electrician: Electrician, counts: Counter[str]) -> None:
        self._from_ms, self._building, self._electrician, self._counts = from_ms, building, electrician, counts
        self._planned_w: Flows = {}
        self._corrected_ms: int | None = None  # when the latest correction began
        self._is_spent = False  # a correction has reached into the time that must be calm

    def note_change(self, change: str, planned_w: Flows, now_ms: int) -> None:
        before_w, self._planned_w = self._planned_w, planned_w
        if now_ms <= self._from_ms - CORRECTION_MS:
            return
        is_close = any(map(self._electrician.is_full_to_within_noise, (before_w, planned_w)))
        if is_close and not self._building.is_told and not self._is_spent:
            self._corrected_ms = now_ms
        if now_ms <= self._from_ms:
            return
        if self._corrected_ms is None or now_ms - self._corrected_ms > CORRECTION_MS:
            raise ViolationError(f"{change} while nothing changes")
        self._counts["steady days allowed one correction for noise that the site was not told"] += not self._is_spent
        self._is_spent = True
