"""The button, the plug contact, the meter's pulses and the LED. Inputs are closed to ground when active.

The guard's thread samples the inputs: interrupt handlers on the ESP32 wait while the network code blocks.
"""

from machine import Pin

from device_firmware.board.settings import Settings

# The status LED's blink patterns: one character for each tenth of a second, and "1" is lit.
OFFLINE = "10"
IDLE = "1" + "0" * 29
WAITING = "1" * 10 + "0" * 10
DRAWING = "1"


def moving(route_number: int) -> str:
    return "11000" * max(1, route_number) + "0" * 12


class Contact:
    def __init__(self, pin: int | None, steady_samples: int) -> None:
        self.wired = pin is not None
        self._pin = None if pin is None else Pin(pin, Pin.IN, Pin.PULL_UP)
        self.closed = self._pin is not None and not self._pin.value()
        self.closings = 0
        self._steady_samples, self._differing = steady_samples, 0

    def sample(self) -> None:
        if self._pin is None:
            return
        self._differing = self._differing + 1 if bool(self._pin.value()) == self.closed else 0
        if self._differing >= self._steady_samples:
            self.closed = not self.closed
            self._differing = 0
            self.closings += self.closed


class Panel:
    def __init__(self, settings: Settings) -> None:
        self.button = Contact(settings.button_pin, 3)
        self.plug = Contact(settings.plug_pin, 10)
        self.meter = Contact(settings.meter_pin, 1)
        self.pattern = OFFLINE
        self._led = None if settings.led_pin is None else Pin(settings.led_pin, Pin.OUT, value=0)

    def sample(self, tenths: int) -> None:
        self.button.sample()
        self.plug.sample()
        self.meter.sample()
        if self._led:
            pattern = self.pattern
            self._led.value(pattern[tenths % len(pattern)] == "1")
