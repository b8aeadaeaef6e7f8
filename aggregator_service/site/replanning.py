"""The one way to ask a site for a new plan."""

import math


class Replanning:
    def __init__(self) -> None:
        self.reason = "the site has started"  # empty while the present plan stands
        self.is_minor = False  # only estimates have moved since the present plan
        self._times_ms: dict[str, float] = {}

    @property
    def due_ms(self) -> float:
        return min(self._times_ms.values(), default=math.inf)

    def ask(self, reason: str, *, is_minor: bool = False) -> None:
        """The plan comes with the site's next tick, or once the least time between plans has passed."""
        self.is_minor = is_minor and (self.is_minor or not self.reason)
        self.reason = self.reason or reason

    def ask_at(self, device: str, time_ms: float) -> None:
        """Ask for a plan at the time when a device will count as idle. An infinite time withdraws that."""
        if time_ms < math.inf:
            self._times_ms[device] = time_ms
        elif self._times_ms:
            self._times_ms.pop(device, None)

    def take_reason(self, now_ms: int) -> str:
        self._times_ms = {device: time_ms for device, time_ms in self._times_ms.items() if time_ms > now_ms}
        reason, self.reason, self.is_minor = self.reason, "", False
        return reason
