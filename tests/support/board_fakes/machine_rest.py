"""The parts of the fake `machine` that few tests use. They load on demand, since on a board they take no heap."""

from machine import driven, note

dimmed = set()


class PWM:
    def __init__(self, pin, freq, duty_u16):
        self._number = pin.number
        driven[pin.number] = 2
        dimmed.add(pin.number)
        self.duty_u16(duty_u16)

    def deinit(self):
        dimmed.discard(self._number)
        self.duty_u16(0)

    def duty_u16(self, duty):
        note("pin", self._number, duty)


class RTC:
    def datetime(self, value):
        note("date", value[0])
