"""The firmware's device agent, adapted for a charger or relay that the bridge controls over a network.

A board switches its load and then reports. Over a network, lowering the power takes time and may fail, so the report
states the agent's mode or the power that the hardware may still allow, whichever is higher.
"""

from collections.abc import Callable
from typing import Any

from device_bridges.memory import Memory
from device_firmware import fields
from device_firmware.agent import Agent
from device_firmware.profile import Profile

USUAL_REPORT_MS = 10_000
BUSY_MS = 250


class BridgedAgent(Agent):
    def __init__(self, profile: Profile, memory: Memory, send: Callable[[str, bytes], None], now_ms: int) -> None:
        super().__init__(profile, memory.boot, send, now_ms)
        self.lease.seq = memory.first_seq
        self.lease_ms = 0  # the lease length of the last grant
        self.limit = ""  # what keeps the device from a higher mode, by the last grant
        self.recorded = ""  # the id of the closed request that the site last acknowledged
        # `energy_wh` and `due_ms` are omitted from reports while they are only placeholders.
        self.left_out: set[str] = set()
        self._memory = memory
        self._in_force_w = 0
        self._extra_fields: dict[str, Any] = {}
        self.report_ms, self._opened_ms, self._opened_seq = USUAL_REPORT_MS, now_ms, -1

    @property
    def granted_w(self) -> int | None:
        """The granted power, or None while no grant answers the latest report.

        While this is None, the hardware's own lease is left to expire.
        """
        return self.lease.mode_w if self.lease.answered and self.lease.ends_ms is not None else None

    def state(self, in_force_w: int, **stated: Any) -> None:
        """Set the power that the hardware may still allow, and extra fields for the report.

        Fields that are None, false or empty are omitted, except a `fixed_w` of 0.
        """
        stated = {key: value for key, value in stated.items() if value or (key == "fixed_w" and value is not None)}
        mode_changed = max(in_force_w, self.lease.mode_w) != max(self._in_force_w, self.lease.mode_w)
        if mode_changed or stated != self._extra_fields:
            self._news = True
        self._in_force_w, self._extra_fields = in_force_w, stated

    def obey(self, command: dict[str, Any], now_ms: int) -> None:
        super().obey(command, now_ms)
        self.left_out -= command.keys()

    def tick(self, now_ms: int) -> None:
        if now_ms - self._opened_ms >= self.report_ms:  # report as often as other devices, however long the lease
            self._news = True
        super().tick(now_ms)

    def due_ms(self, now_ms: int) -> int:
        """When `tick` next has something to do, unless a message comes first."""
        return self._opened_ms + self.report_ms if self.lease.answered and not self._news else now_ms + BUSY_MS

    def _take_grant(self, grant: dict[str, Any], now_ms: int) -> None:
        super()._take_grant(grant, now_ms)
        if self.lease.answered and (grant.get("boot"), grant.get("seq")) == (self.lease.boot, self.lease.seq):
            self.lease_ms, self.recorded = grant["lease_ms"], fields.text(grant, "closed", 48, "")
            self.limit = str(grant.get("limit", ""))
            self.report_ms = fields.whole(grant, "report_ms", 100, self.lease_ms, self.lease_ms // 3)

    def _report(self, report: dict[str, Any]) -> None:
        if self.lease.seq != self._opened_seq:
            self._opened_seq, self._opened_ms = self.lease.seq, self._now_ms
            self._memory.reserve(self.lease.seq)
        if request := report.get("request"):
            if "energy_wh" in self.left_out:
                request["delivered_wh"] = request.pop("energy_wh") - request.pop("remaining_wh")
            if "due_ms" in self.left_out:
                del request["due_ms"]
        super()._report(report | self._extra_fields)

    def _mode_in_force_w(self) -> int:
        return max(self.lease.mode_w, self._in_force_w)
