"""The wait between attempts at something that keeps failing."""

import math
from dataclasses import dataclass


@dataclass(slots=True)
class Backoff:
    first_ms: int
    longest_ms: int
    tries: int = 0
    due_ms: float = -math.inf  # no attempt is made before this

    def tried(self, now_ms: int) -> None:
        """Note an attempt. Each one doubles the wait for the next."""
        self.due_ms = now_ms + min(self.longest_ms, self.first_ms * 2 ** min(20, self.tries))
        self.tries += 1

    def reset(self) -> None:
        self.due_ms, self.tries = -math.inf, 0
