"""The least that all devices together can be drawing, which is what may be taken off a meter's reading."""

from typing import NamedTuple

from aggregator_service.circuits.tree import Wiring
from aggregator_service.loads.load import Load
from aggregator_service.supply.device_draw import DeviceTallies


class _Counted(NamedTuple):
    wiring: Wiring | None
    measured_w: int
    assumed_w: int
    reported_ms: int


class LeastDraw:
    def __init__(self, tallies: DeviceTallies, overdue_ms: int) -> None:
        self.tallies = tallies
        self._overdue_ms = overdue_ms
        self._counted: dict[str, _Counted] = {}  # the longest silent first

    def note(self, load: Load) -> None:
        """Count a device anew, after a report or a new grant."""
        wiring, tallies, before = load.wiring, self.tallies, self._counted.get(load.id)
        if before:
            self._take_off(before)
            if before.reported_ms != load.received_ms:
                del self._counted[load.id]
        measured_w, assumed_w = (load.least_w, 0) if load.is_measured else (0, load.least_w)
        tallies.raised.add(wiring, max(0, assumed_w - (before.assumed_w if before else 0)))
        tallies.measured.add(wiring, measured_w)
        tallies.assumed.add(wiring, assumed_w)
        self._counted[load.id] = _Counted(wiring, measured_w, assumed_w, load.received_ms)

    def drop(self, device: str) -> None:
        if counted := self._counted.pop(device, None):
            self._take_off(counted)

    def expire(self, now_ms: int) -> None:
        """Stop counting devices whose report is overdue: they may have lost their power."""
        while self._counted:
            device, oldest = next(iter(self._counted.items()))
            if now_ms - oldest.reported_ms <= self._overdue_ms:
                break
            self.drop(device)

    def _take_off(self, counted: _Counted) -> None:
        self.tallies.measured.add(counted.wiring, -counted.measured_w)
        self.tallies.assumed.add(counted.wiring, -counted.assumed_w)
