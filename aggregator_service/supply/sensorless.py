"""How much of a meter's reading may be put down to devices that have no sensor.

Such a device may not be drawing its mode, so it is credited only with as much as the meter rose. The credit is one sum
for all of them, and when one device is lowered, the credit falls by the whole reduction. What the meter
still shows of that reduction once the load has settled is credited again.
"""

import math

from aggregator_service.supply.device_draw import Draw, Extremes


class SensorlessCredit:
    def __init__(self) -> None:
        self.credit_w = 0.0
        self.gained_w = 0.0  # the credit gained with the last reading
        self._rest_w = -math.inf  # the last reading, less the credit and the measured draw
        self._measured_w = 0.0  # the measured draw that was subtracted from the last reading
        self._unsure_w = 0.0  # the part of `_rest_w` that devices with a sensor may have drawn on top of that
        self._lowered_w = 0.0  # the credit that lowerings have taken, while their loads may still be settling
        self._before_raise_w = math.inf  # `_rest_w` before the raise of a device that may still be ramping up

    def follow(self, before: Draw, now: Draw) -> None:
        raised_w = now.raised_w - before.raised_w
        if raised_w > 0 and self._rest_w > -math.inf:
            self._before_raise_w = min(self._before_raise_w, self._rest_w)
        lowered_w = min(self.credit_w, max(0, before.assumed_w + raised_w - now.assumed_w))
        self._lowered_w += lowered_w
        self.add(-lowered_w)

    def add(self, credit_w: float) -> None:
        self.credit_w, self._rest_w = self.credit_w + credit_w, self._rest_w - credit_w

    def read(self, reading_w: float, devices: Extremes, now: Draw, other_w: float, raised_w: float) -> None:
        """Update the credit from a reading.

        `other_w` is the estimate of other load so far. Minus infinity means that there is none, and the devices are
        then assumed to draw their modes. `raised_w` is the sum of the raises that may not have taken effect yet.
        """
        net_w = reading_w - devices.least_measured_w
        # A rise that a sensor has reported only now was in earlier readings, as other load or as credit.
        reported_w = max(0, devices.least_measured_w - self._measured_w)
        kept_w = self.credit_w - max(0, min(reported_w, min(self._rest_w, other_w) - (net_w - self.credit_w)))
        # The rest is no other load as far as a sensor's draw or a lowered load may account for it.
        settled_w = 0 if devices.most_settling_w else max(0, min(self._lowered_w, now.assumed_w - raised_w - kept_w))
        explained_w = max(self._unsure_w, reported_w) + settled_w
        before_w = max(min(other_w, self._before_raise_w), self._rest_w - explained_w)
        # A delayed reading may include the highest recent draw of devices with a sensor, which is not a rise.
        self.credit_w = min(now.assumed_w, max(0, kept_w, reading_w - devices.most_measured_w - before_w))
        self.gained_w = max(0, self.credit_w - kept_w)
        self._lowered_w = max(0, self._lowered_w - max(settled_w, self._rest_w - (net_w - self.credit_w)))
        self._rest_w, self._measured_w = net_w - self.credit_w, devices.least_measured_w
        self._unsure_w = devices.most_measured_w - devices.least_measured_w
        if raised_w <= 0:
            self._before_raise_w = math.inf
            self._lowered_w *= bool(devices.most_settling_w)
