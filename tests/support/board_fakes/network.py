"""Stands in for `network`. The file `no-wifi` takes the access point away; `hang` blocks the caller."""

import time

from machine import fail_if_told, flag, note

STA_IF = 0


class WLAN:
    def __init__(self, _interface):
        self._joined = False

    def active(self, _on):
        pass

    def status(self):
        return 1000

    def connect(self, ssid, password):
        note("join", ssid, password)
        self._joined = True

    def disconnect(self):
        self._joined = False

    def isconnected(self):
        fail_if_told("main")
        while flag("hang"):
            time.sleep_ms(50)
        return self._joined and not flag("no-wifi")
