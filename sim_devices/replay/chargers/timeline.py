"""Virtual time for the world around an installation: actions, each at its own moment."""

import heapq
import itertools
import math
from collections.abc import Callable, Iterator

Script = Iterator[float]  # does something, then yields the time in milliseconds at which it goes on


class Timeline:
    def __init__(self) -> None:
        self._actions: list[tuple[float, int, Callable[[], object]]] = []
        self._numbers = itertools.count()

    @property
    def due_ms(self) -> float:
        return self._actions[0][0] if self._actions else math.inf

    def at(self, time_ms: float, action: Callable[[], object]) -> None:
        heapq.heappush(self._actions, (time_ms, next(self._numbers), action))

    def start(self, script: Script) -> None:
        def go_on() -> None:
            if (time_ms := next(script, None)) is not None:
                self.at(time_ms, go_on)

        go_on()

    def run_until(self, now_ms: int) -> None:
        actions = self._actions
        while actions and actions[0][0] <= now_ms:
            heapq.heappop(actions)[2]()
