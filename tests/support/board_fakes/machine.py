"""Stands in for `machine` on the unix MicroPython. Outputs go to the file `events`; inputs come from `wires`.
The file `rounds` gets the time of each round of the guard.

Nothing that the guard's thread calls may allocate. This interpreter has no GIL, so a collection that starts in that
thread frees objects that the main thread is just moving. The fake watchdog enforces the rule with `heap_lock`.
"""

import _thread
import os
import time

import micropython

RIG = os.getenv("RIG")
# Two bytes of `wires` follow the pins. GUARD_ERROR is a fault for the guard's thread: 1 Ctrl-C, 2 an error, 3 a stall.
# CTRL_C_PIN is the number of a pin that raises KeyboardInterrupt when it is switched on.
# A wire of 1 holds its pin at ground, and one of 2 means that the build lacks the pin.
GUARD_ERROR, CTRL_C_PIN = 62, 63
_EPOCH_MS = int(time.time() * 1000) - time.ticks_ms()
_lock = _thread.allocate_lock()
_log = open(RIG + "/events", "a")  # noqa: SIM115
_log.write("\n")  # a power cut may have left half a line
_rounds = open(RIG + "/rounds", "w")  # noqa: SIM115
_wires, _levels = open(RIG + "/wires", "rb"), bytearray(64)  # noqa: SIM115
driven = bytearray(b"\x02" * 64)  # each pin's level, which outlasts a soft reset; 2 if it is no output


def note(kind, first="", second=""):
    with _lock:
        print(_EPOCH_MS + time.ticks_ms(), kind, first, second, end=";\n", file=_log)


def _wire(place):
    with _lock:
        _wires.seek(0)
        _wires.readinto(_levels)
        return _levels[place]


class Pin:
    IN, OUT, PULL_UP = 1, 3, 2

    def __init__(self, number, mode=None, pull=None, value=None):
        if _wire(number) == 2:
            raise ValueError("invalid pin")
        self.number = number
        self.init(mode, value)

    def init(self, mode, value):
        if mode == Pin.OUT:
            self.value(value or 0)

    def value(self, level=None):
        if level is None:
            return 0 if _wire(self.number) else min(1, driven[self.number])
        if int(level) != driven[self.number]:
            driven[self.number] = int(level)
            note("pin", self.number, int(level))
            if level and _wire(CTRL_C_PIN) == self.number:
                raise KeyboardInterrupt


class WDT:
    def __init__(self, timeout):
        note("watchdog", timeout)
        self._feeds = 0

    def feed(self):
        print(_EPOCH_MS + time.ticks_ms(), file=_rounds)
        self._feeds += 1
        if self._feeds == 1:
            micropython.heap_lock()
            note("fed")
        if (error := _wire(GUARD_ERROR)) == 3:  # as if a blocked call kept the other thread from running
            time.sleep_ms(2500 if self._feeds == 2 else 0)
        elif error:
            micropython.heap_unlock()
            raise KeyboardInterrupt if error == 1 else ZeroDivisionError


class Reset(BaseException):
    pass


def reset_cause():
    return int(os.getenv("RESET_CAUSE") or 1)


def reset():
    note("reset")
    raise Reset


def __getattr__(name):
    return getattr(__import__("machine_rest"), name)
