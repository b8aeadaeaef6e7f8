"""Each request, least laxity first, books the slots in which its energy is expected to cost least."""

import math

import numpy as np

from aggregator_service.scheduling.cost_forecast import CostForecast, Series
from aggregator_service.scheduling.lookahead.needs import Needs
from aggregator_service.scheduling.model import Snapshot

MORE_SUN = 0.1  # the chance that a sunny slot has a surplus beyond its forecast
SLIP = 0.03  # the chance that energy booked just before a deadline does not come; it fades over an hour
UNSTATED_WORTH = 3  # times the highest price: what a kWh is taken to be worth if its car leaves early


def book(site: Snapshot, prospects: CostForecast, needs: Needs, level_kw: float) -> Series:
    """Return the kWh booked for each request in each slot.

    The present slot may be overbooked, since `sharing.share` decides who gets it.
    """
    hours, slots = site.slot_hours, min(len(prospects.other_kw), max(1, math.ceil(needs.due_slots.max())))
    price, worth = prospects.terms.price_per_kwh[:slots], prospects.terms.worth_per_kwh
    orders = _costs(prospects, needs, slots, hours).argsort(axis=1, kind="stable")
    spans = np.where(needs.due_slots > 0, needs.due_slots, 1)[:, None] - np.arange(slots)
    tops_kwh = spans.clip(0, 1) * needs.top_kwh[:, None]
    free_kwh, sun_kwh, free_ah = _room(site, prospects, level_kw, slots)
    is_dear = None if worth is None or price.max() <= worth else price > worth
    booked_kwh, offered_kwh = np.zeros((len(orders), slots)), np.empty(2 * slots)
    own_kwh, bought_kwh, needs_kwh = offered_kwh[0::2], offered_kwh[1::2], needs.kwh.tolist()
    for number in (needs.due_slots - needs.kwh / needs.top_kwh).argsort(kind="stable").tolist():
        most_kwh, order = np.minimum(tops_kwh[number], free_kwh), orders[number]
        if wiring := needs.requests[number].wiring:
            for fuse in wiring.fuses:
                np.minimum(most_kwh, free_ah[fuse] / wiring.amps_per_kw, out=most_kwh)
        np.minimum(most_kwh, sun_kwh, out=own_kwh)
        np.subtract(most_kwh, own_kwh, out=bought_kwh)
        if is_dear is not None and not needs.requests[number].at_once:
            bought_kwh[is_dear] = 0
        ranked_kwh = offered_kwh[order]
        offered_kwh[order] = np.maximum(0, np.minimum(ranked_kwh, needs_kwh[number] + ranked_kwh - ranked_kwh.cumsum()))
        sun_kwh -= own_kwh
        free_kwh -= np.add(own_kwh, bought_kwh, out=booked_kwh[number])
        if wiring:
            taken_ah = booked_kwh[number] * wiring.amps_per_kw
            for fuse in wiring.fuses:
                free_ah[fuse] -= taken_ah
    return booked_kwh


def _costs(prospects: CostForecast, needs: Needs, slots: int, hours: float) -> Series:
    """Return each request's expected cost of a kWh in each slot: first from solar surplus, then from the grid.

    A kWh that comes too late costs its worth.
    """
    terms = prospects.terms
    price, export = terms.price_per_kwh[:slots], terms.export_per_kwh[:slots]
    bought = price - MORE_SUN * (price - export) * (prospects.other_kw[:slots] < 0)
    bought[0] = price[0]
    offers = np.column_stack((np.minimum(export, bought), bought)).ravel()
    worth = UNSTATED_WORTH * np.abs(price).max() if terms.worth_per_kwh is None else terms.worth_per_kwh
    arrives = needs.staying(slots) * (
        1 - SLIP * np.exp((np.arange(slots) - needs.due_slots[:, None]).clip(max=0) * hours)
    )
    costs: Series = (worth + arrives.repeat(2, axis=1) * (offers - worth)).round(9)
    costs[[request.at_once for request in needs.requests]] = 0  # equal costs are taken in the order of time
    return costs


def _room(site: Snapshot, prospects: CostForecast, level_kw: float, slots: int) -> tuple[Series, Series, list[Series]]:
    """Return what is free in each slot after the expected arrivals: total kWh, surplus kWh, and each fuse's Ah."""
    hours, other_kw, coming_kw = site.slot_hours, prospects.other_kw[:slots], prospects.coming_kw[:slots]
    caps_kw = np.array([site.cap_kw, *site.later_caps_kw[: slots - 1]]).take(np.arange(slots), mode="clip")
    # The present other load is already taken off the caps and fuses.
    more_other_kw = np.maximum(0, other_kw) - max(0, other_kw[0])
    free_kwh = np.maximum(0, np.minimum(caps_kw - more_other_kw, level_kw - other_kw) - coming_kw) * hours
    sun_kwh = np.minimum(free_kwh, np.maximum(0, -other_kw - coming_kw) * hours)
    main_kw = sum(site.fuses_a[:3]) * site.volts / 1000
    free_ah = np.outer(site.fuses_a, (1 - (coming_kw + more_other_kw) / (main_kw or 1)).clip(0, 1) * hours)
    free_kwh[0] = free_ah[:, 0] = np.inf
    return free_kwh, sun_kwh, list(free_ah)
