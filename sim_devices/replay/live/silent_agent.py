"""The firmware's agent for a car whose driver states nothing. Its reports have no energy and no deadline."""

from typing import Any

from device_firmware import fields
from device_firmware.agent import Agent
from sim_devices.replay.assumed import delivered_wh
from sim_devices.replay.offline_site import device_request
from sim_devices.scenarios.progress import Progress


class SilentAgent(Agent):
    """Its request holds the assumed energy and time, which the move rules need, and never the scenario's truth."""

    _delivered_wh = 0

    def count(self, progress: Progress, now_ms: int) -> None:
        """Read the energy that the car has taken so far, and renew the assumptions. Call this at each boundary."""
        self._advance(now_ms)
        if self.request:
            self.request, self._delivered_wh = device_request(progress, self.request.id, 0), delivered_wh(progress)

    def finish(self) -> None:
        super()._deliver(fields.MAX_ENERGY_WH)

    def _deliver(self, energy_wh: int) -> None:
        """Reaching the assumed energy does not complete the request: only a full car does."""

    def _report(self, report: dict[str, Any]) -> None:
        if request := report.get("request"):
            del request["energy_wh"], request["due_ms"]
            request["delivered_wh"] = self._delivered_wh
            if self.needs_energy:
                del request["remaining_wh"]
        super()._report(report)
