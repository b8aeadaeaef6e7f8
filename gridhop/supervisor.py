"""Keeps child processes running: restarts any that stops, and stops them in reverse order."""

import logging
import time
from collections.abc import Mapping, Sequence
from contextlib import ExitStack

from gridhop.processes import Process, child

log = logging.getLogger(__name__)

FIRST_WAIT_S = 0.5  # before a restart; it doubles while a part keeps failing
LONGEST_WAIT_S = 30.0
HEALTHY_S = 60


class _Part:
    def __init__(self, name: str, command: Sequence[str]) -> None:
        self._name, self._command, self._running = name, command, ExitStack()
        self._process: Process | None = None
        self._start_s, self._wait_s = 0.0, FIRST_WAIT_S

    def tend(self, now_s: float) -> None:
        if self._process is None and now_s >= self._start_s:
            self._process, self._start_s = self._running.enter_context(child(self._command)), now_s
        elif self._process and (status := self._process.poll()) is not None:
            self.stop()
            wait_s = FIRST_WAIT_S if now_s - self._start_s > HEALTHY_S else self._wait_s
            log.error("%s has stopped, with status %d; it starts again in %g s", self._name, status, wait_s)
            self._start_s, self._wait_s = now_s + wait_s, min(LONGEST_WAIT_S, 2 * wait_s)

    def stop(self) -> None:
        self._running.close()
        self._process = None


def supervise(commands: Mapping[str, Sequence[str]]) -> None:
    """Run the commands, and restart any that stops, until Ctrl-C or SIGTERM."""
    parts = [_Part(name, command) for name, command in commands.items()]
    with ExitStack() as stack:
        for part in parts:
            stack.callback(part.stop)
        try:
            while True:
                for part in parts:
                    part.tend(time.monotonic())
                time.sleep(0.2)
        except KeyboardInterrupt:
            log.info("stopping")
