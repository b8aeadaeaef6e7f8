"""What a site learns from its own past: how long cars stay, how much they take, when they come, and its other load."""

import math
from functools import cached_property

import numpy as np
from msgspec import Struct, field

from aggregator_service.scheduling.cost_forecast import MAX_DRIVERS, STEPS, CostForecast, Driver, Series, TariffTerms
from aggregator_service.scheduling.model import Arrival

PRIOR_CARS = 4  # the weight of the prior, in cars
PRIOR_LEAVING = 0.02  # the prior chance that a car leaves, in each tenth of its stated stay
MEMORY_CARS = 1000
MEMORY_VISITS = 20  # of one driver
MEMORY_DAYS = 7
MAX_ARRIVALS = 20_000
SURPRISE_HOURS = 3  # the time constant with which a deviation from the usual other load fades


class Survival(Struct):
    """Counts for a survival curve: how many cars reached each step, and how many ended there.

    A car that ended for another reason counts only for the steps that it reached.
    """

    reached: list[float] = field(default_factory=lambda: [0.0] * STEPS)
    ended: list[float] = field(default_factory=lambda: [0.0] * STEPS)

    def note(self, share: float, *, has_ended: bool) -> None:
        steps, kept = max(0.0, share) * STEPS + 1e-6, 1 - 1 / MEMORY_CARS
        for step in range(STEPS):
            is_here = has_ended and step == int(steps)
            self.reached[step] = kept * self.reached[step] + max(is_here, min(1.0, max(0.0, steps - step)))
            self.ended[step] = kept * self.ended[step] + is_here

    def curve(self, prior: float) -> Series:
        """Return the share of cars that survive to each step.

        A step with few samples tends to the mean of all steps.
        """
        mean = (sum(self.ended) + STEPS * PRIOR_CARS * prior) / (sum(self.reached) + STEPS * PRIOR_CARS)
        hazard = (np.array(self.ended) + PRIOR_CARS * mean) / (np.array(self.reached) + PRIOR_CARS)
        return np.concatenate(([1.0], np.cumprod(1 - hazard)))


class SiteHistory(Struct, kw_only=True, dict=True):
    slot_hours: float
    stays: Survival = field(default_factory=Survival)
    appetites: Survival = field(default_factory=Survival)
    arrivals: list[Arrival] = []
    usual_other_kw: list[float | None] = []  # for each slot of the day
    peak_kw: float = 0
    drivers: dict[str, Driver] = {}  # by tag, least recently seen first

    @property
    def day_slots(self) -> int:
        return max(1, round(24 / self.slot_hours))

    def note_arrival(self, arrival: Arrival) -> None:
        self.arrivals.append(arrival)
        oldest = arrival.slot - MEMORY_DAYS * self.day_slots
        while len(self.arrivals) > MAX_ARRIVALS or self.arrivals[0].slot < oldest:
            del self.arrivals[0]
        self.__dict__.pop("_arrivals", None)

    def note_end(self, stayed: float, taken: float, tag: str, *, is_full: bool) -> None:
        """Record a charge that has ended. `stayed` and `taken` are shares of the car's stated stay and energy.

        A car that ends full tells nothing about when it would have left.
        """
        if tag:
            self._note_driver(tag, stayed, taken, is_full=is_full)
        self.stays.note(stayed, has_ended=not is_full)
        self.appetites.note(taken, has_ended=is_full)
        self.__dict__.pop("_curves", None)

    def note_other(self, slot: int, other_kw: float) -> None:
        """Record the other load. Call this once for each slot."""
        self.usual_other_kw = self.usual_other_kw or [None] * self.day_slots
        usual_kw = self.usual_other_kw[slot % self.day_slots]
        self.usual_other_kw[slot % self.day_slots] = other_kw if usual_kw is None else 0.75 * usual_kw + other_kw / 4
        self.note_import(other_kw)

    def note_import(self, import_kw: float) -> None:
        self.peak_kw = max(self.peak_kw, import_kw)

    def prospects(self, slot: float, other_kw: float, terms: TariffTerms) -> CostForecast:
        (staying, taking), slots = self._curves, len(terms.price_per_kwh)
        coming_kwh, due_kwh = self._coming(slot, slots)
        share = (taking.sum() - (1 + taking[-1]) / 2) / STEPS
        return CostForecast(
            terms=terms,
            peak_kw=self.peak_kw,
            other_kw=self._other_kw(math.floor(slot), other_kw, slots),
            coming_kw=coming_kwh * (share / self.slot_hours),
            coming_due_kwh=due_kwh * share,
            staying=staying,
            taking=taking,
            drivers=self.drivers,
        )

    def _note_driver(self, tag: str, stayed: float, taken: float, *, is_full: bool) -> None:
        driver, kept = self.drivers.pop(tag, Driver()), 1 - 1 / MEMORY_VISITS
        usually_left, usually_filled = (
            -math.log(np.interp(share * STEPS, range(STEPS + 1), curve))
            for share, curve in zip((stayed, taken), self._curves, strict=True)
        )
        self.drivers[tag] = Driver(
            left=kept * driver.left + (not is_full and stayed < 1),
            usually_left=kept * driver.usually_left + usually_left,
            filled=kept * driver.filled + (is_full and taken < 1 - 1e-3),
            usually_filled=kept * driver.usually_filled + usually_filled,
        )
        if len(self.drivers) > MAX_DRIVERS:
            del self.drivers[next(iter(self.drivers))]

    @cached_property
    def _curves(self) -> tuple[Series, Series]:
        return self.stays.curve(PRIOR_LEAVING), self.appetites.curve(0)

    @cached_property
    def _arrivals(self) -> Series:
        return np.array([(a.slot, a.window_slots, a.energy_kwh) for a in self.arrivals], float).reshape(-1, 3).T

    def _other_kw(self, slot: int, now_kw: float, slots: int) -> Series:
        """Forecast the other load in each slot.

        For a time of day with no history, the present load is assumed to continue, while a present solar surplus fades.
        """
        if not (self.usual_other_kw or now_kw < 0):
            return np.full(slots, float(now_kw))
        day_kw = np.array(self.usual_other_kw or [None], float)
        usual_kw = day_kw[np.arange(slot, slot + slots) % len(day_kw)]
        fading = np.exp(np.arange(slots) * (-self.slot_hours / SURPRISE_HOURS))
        seen_kw = usual_kw + np.nan_to_num(now_kw - usual_kw[0]) * fading
        expected_kw: Series = np.where(np.isnan(usual_kw), max(0, now_kw) + min(0, now_kw) * fading, seen_kw)
        return expected_kw

    def _coming(self, slot: float, slots: int) -> tuple[Series, Series]:
        """Forecast the energy of future arrivals: the kWh in each slot, and the kWh due by the end of each slot.

        The next day is taken to be like the same day a week ago or, in the first week, like the mean of the days so
        far.
        """
        made, window, energy = self._arrivals
        days = min(MEMORY_DAYS, int((slot - made[0]) / self.day_slots + 0.5)) if len(made) else 0
        if not days:
            return np.zeros(slots), np.zeros(slots)
        is_like = made < slot - (MEMORY_DAYS - 1) * self.day_slots if days == MEMORY_DAYS else made < slot
        is_like &= made > slot - days * self.day_slots
        window, energy = np.maximum(1, window[is_like].round()), energy[is_like] / (1 if days == MEMORY_DAYS else days)
        begins = np.ceil((made[is_like] - slot - 0.5) % self.day_slots).clip(1, slots).astype(np.intp)
        ends = np.minimum(begins + window, slots + 1).astype(np.intp)
        changes = np.bincount(begins, energy / window, slots + 2) - np.bincount(ends, energy / window, slots + 2)
        return changes.cumsum()[:slots], np.bincount(ends, energy, slots + 2).cumsum()[1 : slots + 1]
