"""Drives a PWM output at the duty of the current mode. The output starts at its off duty."""

from machine import PWM, Pin

from device_firmware.board.settings import Settings

FULL_DUTY = 65_535


class Dimmer:
    def __init__(self, settings: Settings, pin: int) -> None:
        self._settings, self._pin = settings, Pin(pin)
        self._pwm = PWM(self._pin, freq=settings.pwm_hz, duty_u16=self._duty(0))

    def apply(self, mode_w: int) -> None:
        self._pwm.duty_u16(self._duty(mode_w))

    def park(self) -> None:
        """Switch off, as a plain output if the off duty is 0 or 100 %: a soft reset keeps that, but sets PWM to 0."""
        self.apply(0)
        if self._duty(0) in (0, FULL_DUTY):
            self._pwm.deinit()
            self._pin.init(Pin.OUT, value=self._duty(0) // FULL_DUTY)

    def _duty(self, mode_w: int) -> int:
        duty = self._settings.duties.get(mode_w, self._settings.off_duty)
        return FULL_DUTY - duty if self._settings.active_low else duty
