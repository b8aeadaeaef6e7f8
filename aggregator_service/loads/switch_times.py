"""When a device was last switched on, off and up, for its minimum on and off times and its ramp."""

import math
from dataclasses import dataclass


@dataclass(slots=True)
class SwitchTimes:
    on_ms: float = -math.inf
    off_ms: float = -math.inf
    raised_ms: float = -math.inf
    reported_ms: float = -math.inf  # when the device last reported a new mode

    def note_grant(self, before_w: int, mode_w: int, now_ms: int) -> None:
        if mode_w > before_w:
            self.raised_ms = now_ms
            if not before_w:
                self.on_ms = now_ms
        elif before_w and not mode_w:
            self.off_ms = now_ms

    def note_reported_mode(self, mode_w: int, now_ms: int) -> None:
        self.reported_ms = now_ms
        if not mode_w:
            self.off_ms = now_ms
