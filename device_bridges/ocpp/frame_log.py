"""The latest frames of one charger, in both directions, with its connects and disconnects.

Frames are kept as they came, and secrets are hidden only when a page is read, so logging costs next to nothing.
Routine frames have a share of their own, so that hours of meter readings do not push out a boot or a refusal.
"""

import heapq
import itertools
from collections import deque
from typing import Literal

from aggregator_service.protocol.chargers import LoggedFrame
from device_bridges.ocpp.hidden_secrets import hide_secrets

ALL_LOGS_BYTES = 32 * 2**20  # shared by all chargers
MOST_BYTES = 2**19  # of one charger
LEAST_BYTES = 2**14
LINE_BYTES = 170  # the memory that a line takes besides its text
LONGEST_LINE = 4096
PAGE_LINES = 100
PAGE_BYTES = 2**16

Direction = Literal["in", "out", "note"]
_Line = tuple[int, float, Direction, bytes]


def bytes_for_each(chargers: int) -> int:
    return max(LEAST_BYTES, min(MOST_BYTES, ALL_LOGS_BYTES // max(1, chargers)))


class _Ring:
    def __init__(self, free_bytes: int) -> None:
        self.lines: deque[_Line] = deque()
        self._free_bytes = free_bytes

    def add(self, line: _Line) -> None:
        self.lines.append(line)
        self._free_bytes -= LINE_BYTES + len(line[3])
        while self._free_bytes < 0:
            self._free_bytes += LINE_BYTES + len(self.lines.popleft()[3])


class FrameLog:
    def __init__(self, most_bytes: int) -> None:
        self.password = ""  # the charger's own, which is hidden wherever it appears
        self._routine, self._events = _Ring(most_bytes // 3), _Ring(most_bytes - most_bytes // 3)
        self._answers = self._events  # where the answer to the charger's latest frame belongs
        self._count = 0

    def heard(self, frame: bytes, at_s: float) -> None:
        head = frame[:80]
        is_routine = b'"MeterValues"' in head or b'"Heartbeat"' in head or b'"MeterValuePeriodic"' in frame
        self._answers = self._routine if is_routine else self._events
        self._add(self._answers, at_s, "in", frame)

    def sent(self, frame: str, at_s: float) -> None:
        self._add(self._answers if frame.startswith("[3") else self._events, at_s, "out", frame.encode())

    def note(self, text: str, at_s: float, *, is_routine: bool = False) -> None:
        self._add(self._routine if is_routine else self._events, at_s, "note", text.encode(errors="replace"))

    def page(self, before: int) -> tuple[list[LoggedFrame], int | None]:
        """The lines numbered below `before`, the latest first, and the `before` of the next page if there is one."""
        lines = heapq.merge(reversed(self._routine.lines), reversed(self._events.lines), reverse=True)
        page: list[LoggedFrame] = []
        size = 0
        for number, at_s, direction, data in itertools.dropwhile(lambda line: line[0] >= before, lines):
            if len(page) == PAGE_LINES or size >= PAGE_BYTES:
                return page, page[-1].number
            page.append(LoggedFrame(number, at_s, direction, self._shown(data)))
            size += len(data)
        return page, None

    def _add(self, ring: _Ring, at_s: float, direction: Direction, data: bytes) -> None:
        if len(data) > LONGEST_LINE:  # secrets go first, since the cut may part a secret from its name
            data = self._shown(data).encode()[:LONGEST_LINE] + b" ... (%d bytes in all)" % len(data)
        self._count += 1
        ring.add((self._count, at_s, direction, data))

    def _shown(self, data: bytes) -> str:
        return hide_secrets(data.decode(errors="replace"), self.password)
