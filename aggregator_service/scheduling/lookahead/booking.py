"""Each car, least laxity first, books the slots in which its energy is expected to cost least.

A kWh in a later slot costs that slot's price if the car is still there, and the kWh's worth if the car has gone.
"""

import math
from collections.abc import Sequence

import numpy as np

from aggregator_service.scheduling.cost_forecast import CostForecast, Series
from aggregator_service.scheduling.lookahead.cars import Car
from aggregator_service.scheduling.model import Snapshot

HALF_WORTH = 3  # times the usual worth, for a kWh of a car's first half
SLIP = 0.01  # the chance that energy booked just before a deadline does not come; it fades over an hour
CROWDED = 0.7  # the share of a slot that is booked or forecast, above which later cars may displace a booking
# Many cars lose some of a full slot to handovers, tapers and errors in the forecast, so a share of it is not booked.
FEW_CARS, RESERVE_A_CAR, MOST_RESERVE = 6, 0.02, 0.15
MORE_SUN = 0.1  # the chance that a sunny slot has a surplus beyond its forecast


def may_pay_to_wait(forecast: CostForecast, cars: Sequence[Car]) -> bool:
    """Whether some later kWh could cost less than one now, or the present price is above a kWh's worth."""
    terms, slots = forecast.terms, booked_slots(forecast, cars)
    prices = terms.price_per_kwh[:slots]
    return bool(prices[0] > min(prices.min(), terms.car_worth) or forecast.other_kw[:slots].min() < 0)


def booked_slots(forecast: CostForecast, cars: Sequence[Car]) -> int:
    last_slots = max(car.last_slots for car in cars) + forecast.elapsed
    return max(1, math.ceil(min(len(forecast.other_kw), last_slots) - 1e-9))


class Calendar:
    """What is still free in each slot: under the cap and the limit on the import, of the surplus, and on each fuse."""

    def __init__(self, site: Snapshot, forecast: CostForecast, level_kw: float, slots: int) -> None:
        hours, terms, other_kw = site.slot_hours, forecast.terms, forecast.other_kw[:slots]
        self._hours, self._worth, self._is_strict = hours, terms.car_worth, terms.worth_per_kwh is None
        self.begins = np.maximum(0, np.arange(slots) - forecast.elapsed)  # from now, in slots
        self.ends = np.arange(1, slots + 1) - forecast.elapsed
        self._middles_h = (self.begins + self.ends) * (hours / 2)
        self._middles_h[0] = 0
        lengths_h, coming_kw = (self.ends - self.begins) * hours, forecast.coming_kw[:slots]
        caps_kw = np.array([site.cap_kw, *site.later_caps_kw[: slots - 1]]).take(np.arange(slots), mode="clip")
        more_other_kw = np.maximum(0, other_kw) - max(0, other_kw[0])  # the caps and fuses leave out the present's
        bookable = 1 - min(MOST_RESERVE, RESERVE_A_CAR * max(0, len(site.requests) - FEW_CARS))
        usable_kw = np.minimum(bookable * caps_kw - more_other_kw, level_kw - other_kw)
        self._free_kwh = np.maximum(0, usable_kw - coming_kw) * lengths_h
        self._sun_kwh = np.maximum(0, -other_kw - coming_kw) * lengths_h if other_kw.min() < 0 else None
        main_kw = sum(site.fuses_a[:3]) * site.volts / 1000
        fuse_share = (bookable - (coming_kw + more_other_kw) / (main_kw or math.inf)).clip(0, 1) * lengths_h
        self._free_ah = [amps * fuse_share for amps in site.fuses_a]
        self._whole = [caps_kw * lengths_h, *(amps * lengths_h for amps in site.fuses_a)]
        self._prices = prices = terms.price_per_kwh[:slots]
        if self._sun_kwh is not None:  # then each slot makes two offers: its surplus, and what is bought
            export = terms.export_per_kwh[:slots]
            bought = prices - MORE_SUN * np.maximum(0, prices - export) * (other_kw < 0)
            bought[0] = prices[0]
            # Surplus is used before anything is bought, so where it is the dearer, a car pays for a mix of both.
            own = np.minimum(1, self._sun_kwh / lengths_h / max((r.modes_kw[-1] for r in site.requests), default=1))
            mixed = bought + own * (export - bought)
            offers = np.where(export > bought, mixed, (export, bought))
            self._prices = offers.T.ravel()

    def is_contested(self, slots: int) -> bool:
        """Whether a booking up to this slot could yet move: there is a surplus, or some slot is nearly full."""
        if self._sun_kwh is not None:
            return True
        return any(
            (free[1:slots] < (1 - CROWDED) * whole[1:slots]).any()
            for free, whole in zip((self._free_kwh, *self._free_ah), self._whole, strict=True)
        )

    def open_present(self) -> None:
        """Let the present slot be overbooked, since who gets it is decided apart."""
        for free in (self._free_kwh, *self._free_ah):
            free[0] = math.inf

    def book(self, car: Car, now_kwh: float | None = None) -> Series:
        """Book the car's energy, and return it for each slot. `now_kwh` is for the present slot, if that is settled."""
        request, sun_kwh = car.request, self._sun_kwh
        offers_kwh, need_kwh, half_kwh = self._offers_kwh(car, car.last_slots), car.booked_kwh, car.half_kwh
        if now_kwh is not None:
            offers_kwh[0], need_kwh, half_kwh = 0, need_kwh - now_kwh, half_kwh - now_kwh
        if sun_kwh is not None:
            own_kwh = np.minimum(offers_kwh, sun_kwh)
            offers_kwh = np.column_stack((own_kwh, offers_kwh - own_kwh)).ravel()
        left_kwh = offers_kwh.copy()
        if request.at_once or not request.may_wait:
            _take(left_kwh, np.arange(len(left_kwh)), need_kwh)
        else:
            arrives = self._arrives(car)
            if (half_kwh := min(half_kwh, need_kwh)) > 0 and car.may_leave_short:
                _take(left_kwh, self._order(arrives, HALF_WORTH * self._worth), half_kwh)
                need_kwh -= (offers_kwh - left_kwh).sum()
            order = self._order(arrives, self._worth)
            _take(left_kwh, order if self._is_strict else order[self._prices[order] <= self._worth], need_kwh)
        booked_kwh = offers_kwh - left_kwh
        if sun_kwh is not None:
            booked_kwh = booked_kwh[0::2] + booked_kwh[1::2]
        if now_kwh is not None:
            booked_kwh[0] = now_kwh
        self._occupy(car, booked_kwh)
        return booked_kwh

    def book_late(self, car: Car, booked_kwh: Series, left_kwh: float) -> None:
        """Add to a car's booking what did not fit into it, in the earliest slots after it that have room."""
        offers_kwh = np.maximum(0, np.minimum(self._offers_kwh(car, math.inf), car.top_kwh - booked_kwh))
        offers_kwh[: max(1, len(np.trim_zeros(booked_kwh, "b")) - 1)] = 0
        if not self._is_strict and car.request.may_wait and not car.request.at_once:
            offers_kwh *= self._prices[:: len(self._prices) // len(offers_kwh)] <= self._worth
        added_kwh = np.minimum(offers_kwh, np.maximum(0, left_kwh + offers_kwh - offers_kwh.cumsum()))
        self._occupy(car, added_kwh)
        booked_kwh += added_kwh

    def _offers_kwh(self, car: Car, last_slots: float) -> Series:
        """The most that the car could have in each slot. A late car takes what it can get now."""
        spans = np.maximum(0, np.minimum(self.ends, last_slots if last_slots > 0 else self.ends[0]) - self.begins)
        offers_kwh: Series = np.minimum(spans * car.top_kwh, self._free_kwh)
        if wiring := car.request.wiring:
            free_ah = self._free_ah[wiring.fuses[0]]
            for fuse in wiring.fuses[1:]:
                free_ah = np.minimum(free_ah, self._free_ah[fuse])
            offers_kwh = np.minimum(offers_kwh, free_ah / wiring.amps_per_kw)
        return np.maximum(offers_kwh, 0)

    def _occupy(self, car: Car, kwh: Series) -> None:
        self._free_kwh -= kwh
        if self._sun_kwh is not None:
            self._sun_kwh -= np.minimum(self._sun_kwh, kwh)
        if wiring := car.request.wiring:
            taken_ah = kwh * wiring.amps_per_kw
            for fuse in wiring.fuses:
                self._free_ah[fuse] -= taken_ah

    def _arrives(self, car: Car) -> Series:
        """For each offer, the chance that energy booked on it reaches the car."""
        request, hours = car.request, self._hours
        arrives: Series = 1 - SLIP * np.exp(np.minimum(0, self._middles_h - car.last_slots * hours))
        if request.odds:
            arrives *= request.odds.staying(request.waited_slots * hours, self._middles_h)
        return arrives if self._sun_kwh is None else arrives.repeat(2)

    def _order(self, arrives: Series, worth: float) -> np.ndarray:
        """The offers, cheapest first. Equal ones are taken in the order of time."""
        return (arrives * (self._prices - worth)).round(9).argsort(kind="stable")


def _take(offers_kwh: Series, order: np.ndarray, need_kwh: float) -> None:
    """Take the need off the offers, in this order."""
    ranked_kwh = offers_kwh[order]
    offers_kwh[order] = np.minimum(ranked_kwh, np.maximum(0, ranked_kwh.cumsum() - need_kwh))
