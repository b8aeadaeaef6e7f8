"""The least that all devices together can be drawing, which is what may be taken off a meter's reading."""

import math
from typing import NamedTuple

from aggregator_service.circuits.tree import Wiring
from aggregator_service.loads.load import Load
from aggregator_service.loads.overdraw import tolerance_w
from aggregator_service.supply.device_draw import DeviceTallies


class _Counted(NamedTuple):
    wiring: Wiring | None
    measured_w: int
    assumed_w: int
    allowed_w: int
    reported_ms: int
    runs_until_ms: int  # when the load has stopped at the latest, if no further report comes


class _Settling(NamedTuple):
    """Power that is no longer put down to a device without a sensor, but that its load may still draw."""

    wiring: Wiring | None
    power_w: int
    until_ms: float  # infinite until the device confirms the lower mode


class LeastDraw:
    def __init__(self, tallies: DeviceTallies, overdue_ms: int) -> None:
        self.tallies = tallies
        self._overdue_ms = overdue_ms
        self._counted: dict[str, _Counted] = {}  # the longest silent first
        self._settling: dict[str, _Settling] = {}

    def note(self, load: Load) -> None:
        """Count a device anew, after a report or a new grant."""
        wiring, tallies, before = load.wiring, self.tallies, self._counted.get(load.id)
        if before:
            self._take_off(before)
            if before.reported_ms != load.received_ms:
                del self._counted[load.id]
        measured_w, assumed_w = (load.least_w, 0) if load.is_measured else (0, load.least_w)
        # A device whose sensor falls silent has not been raised: it goes on drawing what it did.
        tallies.raised.add(wiring, max(0, assumed_w - (before.allowed_w if before else 0)))
        if measured_w > (max(before.measured_w, load.granted_w + tolerance_w(load.granted_w)) if before else 0):
            tallies.surprises += 1
        tallies.measured.add(wiring, measured_w)
        tallies.assumed.add(wiring, assumed_w)
        report = load.report
        allowed_w = max(assumed_w, min(report.mode_w, load.granted_w))
        runs_until_ms = load.received_ms + max(3 * self._overdue_ms, report.lease_ms) + report.settle_ms
        self._counted[load.id] = _Counted(wiring, measured_w, assumed_w, allowed_w, load.received_ms, runs_until_ms)
        if before and assumed_w < before.assumed_w:
            self._settle(load.id, before.wiring, before.assumed_w - assumed_w, math.inf)
        if (settling := self._settling.get(load.id)) and report.mode_w <= load.granted_w:
            until_ms = min(settling.until_ms, load.received_ms + report.settle_ms)
            self._settling[load.id] = settling._replace(until_ms=until_ms)

    def drop(self, device: str) -> None:
        if counted := self._counted.pop(device, None):
            self._take_off(counted)
            if counted.assumed_w or device in self._settling:
                self._settle(device, counted.wiring, counted.assumed_w, counted.runs_until_ms)

    def expire(self, now_ms: int) -> None:
        """Stop counting devices whose report is overdue: they may have lost their power."""
        while self._counted:
            device, oldest = next(iter(self._counted.items()))
            if now_ms - oldest.reported_ms <= self._overdue_ms:
                break
            self.drop(device)
        for device in [device for device, settling in self._settling.items() if settling.until_ms <= now_ms]:
            self._end_settling(device)

    def _settle(self, device: str, wiring: Wiring | None, power_w: int, until_ms: float) -> None:
        self._settling[device] = settling = _Settling(wiring, power_w + self._end_settling(device), until_ms)
        self.tallies.settling.add(wiring, settling.power_w)

    def _end_settling(self, device: str) -> int:
        if (settling := self._settling.pop(device, None)) is None:
            return 0
        self.tallies.settling.add(settling.wiring, -settling.power_w)
        return settling.power_w

    def _take_off(self, counted: _Counted) -> None:
        self.tallies.measured.add(counted.wiring, -counted.measured_w)
        self.tallies.assumed.add(counted.wiring, -counted.assumed_w)
