"""Stands in for `network` on the unix MicroPython. Tests control it by creating files.

`no-wifi` takes the access point away, `hang` blocks the main loop, and `ctrl-c` raises KeyboardInterrupt.
The file `turns` grows by a byte at each turn of the main loop.
"""

import os
import time

from machine import RIG, note

STA_IF = 0
_turns = open(RIG + "/turns", "ab")  # noqa: SIM115


def flag(name):
    try:
        os.stat(RIG + "/" + name)
    except OSError:
        return False
    return True


class WLAN:
    _joined = False

    def __init__(self, _interface):
        pass

    def active(self, _on):
        pass

    def status(self, name=None):
        return -61 if name else 201 if flag("no-wifi") else 1000

    def connect(self, ssid, password):
        note("join", ssid, password)
        WLAN._joined = True

    def disconnect(self):
        WLAN._joined = False

    def isconnected(self):
        _turns.write(b".")
        if flag("ctrl-c"):  # a signal would reach either thread, at any instruction
            raise KeyboardInterrupt
        if flag("hang"):
            note("hung")
        while flag("hang"):
            time.sleep_ms(50)
        return self._joined and not flag("no-wifi")
