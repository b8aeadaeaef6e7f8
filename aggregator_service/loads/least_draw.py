"""The least that the devices can be drawing, which is what may be taken off a meter's reading."""

from aggregator_service.circuits.tree import Wiring
from aggregator_service.site.devices.device import Device
from aggregator_service.supply.device_draw import DeviceTallies


class LeastDraw:
    def __init__(self, tallies: DeviceTallies, overdue_ms: int) -> None:
        self.tallies = tallies
        self._overdue_ms = overdue_ms
        # Each device's wiring, measured and assumed watts, and time of report; the longest silent first.
        self._counted: dict[str, tuple[Wiring | None, int, int, int]] = {}

    def note(self, device: Device) -> None:
        """After a report or a new grant."""
        report, wiring, tallies = device.report, device.wiring, self.tallies
        _, _, assumed_before_w, reported_ms = self._counted.get(device.id, (None, 0, 0, None))
        self._take_off(device.id)
        if reported_ms != device.received_ms:
            self._counted.pop(device.id, None)
        measured_w, assumed_w = 0, report.fixed_w or device.counts_as(min(report.mode_w, device.granted_w))
        if report.draw_w is None or (wiring and not wiring.known):  # only the meter can tell what is on which phase
            tallies.raised.add(wiring, max(0, assumed_w - assumed_before_w))
        else:
            measured_w, assumed_w = min(report.draw_w, assumed_w and assumed_w + device.behaviour.excess_w), 0
        tallies.measured.add(wiring, measured_w)
        tallies.assumed.add(wiring, assumed_w)
        self._counted[device.id] = (wiring, measured_w, assumed_w, device.received_ms)

    def drop(self, device: str) -> None:
        self._take_off(device)
        self._counted.pop(device, None)

    def expire(self, now_ms: int) -> None:
        """A device whose report is overdue may have lost its power."""
        while self._counted and now_ms - self._counted[oldest := next(iter(self._counted))][3] > self._overdue_ms:
            self.drop(oldest)

    def _take_off(self, device: str) -> None:
        if device in self._counted:
            wiring, measured_w, assumed_w, _ = self._counted[device]
            self.tallies.measured.add(wiring, -measured_w)
            self.tallies.assumed.add(wiring, -assumed_w)
