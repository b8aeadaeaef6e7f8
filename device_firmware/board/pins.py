"""The usable GPIO numbers of each supported chip, and the check of a board's pins against them."""

# For each chip: the count of GPIO numbers, missing numbers, flash pins, input-only pins, and console or USB pins.
CHIPS: dict[str, tuple[int, tuple[int, ...], range, range, tuple[int, ...]]] = {
    "esp32": (40, (20, 24, 28, 29, 30, 31), range(6, 12), range(34, 40), (1, 3)),
    "esp32s2": (47, (22, 23, 24, 25), range(26, 33), range(46, 47), (19, 20, 43, 44)),
    "esp32s3": (49, (22, 23, 24, 25), range(26, 33), range(0), (19, 20, 43, 44)),
    "esp32c3": (22, (), range(11, 18), range(0), (18, 19, 20, 21)),
}


class Pins:
    """Checks that each pin in the settings is usable on the chip, and serves only one purpose."""

    def __init__(self, chip: str) -> None:
        if chip not in CHIPS:
            raise ValueError("chip: expected one of " + ", ".join(sorted(CHIPS)))
        self._chip = chip
        self._purposes: dict[int, str] = {}

    def claim(self, pin: object, purpose: str, output: bool) -> int:
        count, gaps, flash, input_only, console = CHIPS[self._chip]
        if isinstance(pin, bool) or not isinstance(pin, int) or not 0 <= pin < count or pin in gaps:
            raise ValueError(f"{purpose}: the {self._chip} has no GPIO {pin}")
        if pin in flash:
            raise ValueError(f"{purpose}: GPIO {pin} is wired to the flash")
        if pin in console:
            raise ValueError(f"{purpose}: GPIO {pin} carries the serial console")
        if output and pin in input_only:
            raise ValueError(f"{purpose}: GPIO {pin} is input only")
        if self._purposes.setdefault(pin, purpose) != purpose:
            raise ValueError(f"{purpose}: GPIO {pin} is already used for {self._purposes[pin]}")
        return pin
