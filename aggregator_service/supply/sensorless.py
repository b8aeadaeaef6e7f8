"""How much of a meter's reading may be put down to devices that have no sensor.

Such a device may not be drawing its mode, so it is credited only with as much as the meter rose. The credit is one sum
for all of them, and when one device is lowered, the credit falls by the whole reduction.
"""

import math

from aggregator_service.supply.device_draw import Draw, Extremes


class SensorlessCredit:
    def __init__(self) -> None:
        self.credit_w = 0.0
        self.gained_w = 0.0  # the credit gained with the last reading
        self._rest_w = -math.inf  # the last reading, less the credit and the measured draw
        self._measured_w = 0.0  # the measured draw that was subtracted from the last reading
        self._before_raise_w = math.inf  # `_rest_w` before the raise of a device that may still be ramping up

    def follow(self, before: Draw, now: Draw) -> None:
        raised_w = now.raised_w - before.raised_w
        if raised_w > 0 and self._rest_w > -math.inf:
            self._before_raise_w = min(self._before_raise_w, self._rest_w)
        self.add(-min(self.credit_w, max(0, before.assumed_w + raised_w - now.assumed_w)))

    def add(self, credit_w: float) -> None:
        self.credit_w, self._rest_w = self.credit_w + credit_w, self._rest_w - credit_w

    def read(self, reading_w: float, devices: Extremes, now: Draw, other_w: float, *, is_ramping: bool) -> None:
        """Update the credit from a reading.

        `other_w` is the estimate of other load so far. Minus infinity means that there is none, and the devices are
        then assumed to draw their modes.
        """
        net_w = reading_w - devices.least_measured_w
        # A rise that a sensor has reported only now was in earlier readings, as other load or as credit.
        reported_w = max(0, devices.least_measured_w - self._measured_w)
        kept_w = self.credit_w - max(0, min(reported_w, min(self._rest_w, other_w) - (net_w - self.credit_w)))
        before_w = max(min(other_w, self._before_raise_w), self._rest_w - reported_w)
        # A delayed reading may include the highest recent draw of devices with a sensor, which is not a rise.
        self.credit_w = min(now.assumed_w, max(0, kept_w, reading_w - devices.most_measured_w - before_w))
        self.gained_w = max(0, self.credit_w - kept_w)
        self._rest_w, self._measured_w = net_w - self.credit_w, devices.least_measured_w
        if not is_ramping:
            self._before_raise_w = math.inf
