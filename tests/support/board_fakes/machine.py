"""Stands in for `machine` on the unix MicroPython. Outputs go to a log; a file `closed-N` pulls pin N low."""

import _thread
import os
import time

RIG = os.getenv("RIG")
_lock = _thread.allocate_lock()
_log = open(RIG + "/events", "a")  # noqa: SIM115


def note(*words):
    with _lock:
        _log.write(" ".join([str(word) for word in (time.time_ns() // 1_000_000,) + words]) + "\n")  # noqa: RUF005
        _log.flush()


def flag(name):
    try:
        os.stat(RIG + "/" + name)
    except OSError:
        return False
    return True


def fail_if_told(place):
    """The file PLACE-ERROR raises that error there, once. A signal would reach either thread, at any instruction."""
    for error in (KeyboardInterrupt, ZeroDivisionError):
        if flag(place + "-" + error.__name__):
            os.remove(RIG + "/" + place + "-" + error.__name__)
            raise error


class Pin:
    IN, OUT, PULL_UP = 1, 3, 2

    def __init__(self, number, mode=None, pull=None, value=None):
        self.number, self._level, self._file = number, None, "closed-" + str(number)
        if mode == Pin.OUT:
            self.value(value or 0)

    def value(self, level=None):
        if level is None:
            return 0 if flag(self._file) else 1
        if int(level) != self._level:
            self._level = int(level)
            note("pin", self.number, self._level)
            fail_if_told("pin" + str(self.number))


class PWM:
    def __init__(self, pin, freq, duty_u16):
        self._number = pin.number
        self.duty_u16(duty_u16)

    def duty_u16(self, duty):
        note("pin", self._number, duty)


class WDT:
    def __init__(self, timeout):
        note("watchdog", timeout)
        self._fed = 0

    def feed(self):
        if time.time() - self._fed >= 1:
            self._fed = time.time()
            note("fed")
            fail_if_told("guard")


class RTC:
    def datetime(self, value):
        note("date", *value[:3])


class Reset(BaseException):
    pass


def reset():
    note("reset")
    raise Reset
