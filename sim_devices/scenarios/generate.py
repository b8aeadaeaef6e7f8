"""Seeded synthetic scenarios: the paper's grid, and car traffic for demos."""

import math
import random
from collections.abc import Mapping, Sequence

from aggregator_service.errors import InputError
from sim_devices.scenarios.scenario import FORMAT, Request, Route, Scenario, Site

LOAD_CLASSES = {"L": (0.5, 1.0), "M": (1.0, 1.25), "H": (1.25, 1.5)}
MIXES = ("LLLMH", "LLMMH", "LMMMH", "LLMHH")
MODES_KW = (1.0, 2.0, 3.0, 5.0, 10.0, 20.0, 50.0)
PERIODS = (6, 12, 24, 48)
CRITICALITIES = (1.6, 1.8, 2.0)
KWH_A_SLOT_OF_TRAVEL = 0.15
LONGEST_ROUTE_SLOTS = 4
INITIAL_KWH = 5.0
HEADROOM = 0.9  # a device needs at most this share of its top mode, so that it is feasible alone
CAR_MODES_KW = (3.7, 7.4, 11.0, 22.0)


def routes_along_a_road(site_ids: Sequence[str]) -> tuple[Route, ...]:
    """Sites in a row, one slot apart, with routes both ways between those at most four slots apart."""
    return tuple(
        Route(origin, site_ids[j], abs(i - j), round(abs(i - j) * KWH_A_SLOT_OF_TRAVEL, 6))
        for i, origin in enumerate(site_ids)
        for j in range(max(0, i - LONGEST_ROUTE_SLOTS), min(len(site_ids), i + LONGEST_ROUTE_SLOTS + 1))
        if i != j
    )


def split(total: float, count: int, ceiling: float, rng: random.Random) -> list[float]:
    """`count` amounts within [0, ceiling] that add up to `total`, uniform over all such splits.

    This is the distribution of the Dirichlet-Rescale (DRS) algorithm. Independent draws from a truncated exponential
    are uniform once their sum is fixed, whatever the rate. So all amounts but the last are drawn, at the rate that
    makes the sum likely, and the last is accepted in proportion to its density.
    """
    mean = total / count / ceiling
    if mean > 0.5:
        return [ceiling - amount for amount in split(count * ceiling - total, count, ceiling, rng)]
    if mean <= 0:
        return [0.0] * count
    low, high = 1e-6, 1 / mean
    for _ in range(60):
        rate = (low + high) / 2
        low, high = (rate, high) if 1 / rate - 1 / math.expm1(min(rate, 700)) > mean else (low, rate)
    mass = math.expm1(-rate)
    while True:
        shares = [-math.log1p(rng.random() * mass) / rate for _ in range(count - 1)]
        last = mean * count - sum(shares)
        if 0 <= last <= 1 and rng.random() < math.exp(-rate * last):
            return [share * ceiling for share in (*shares, last)]


def paper_grid(
    devices: int = 40,
    mix: str = "LLMMH",
    mobile_share: float = 0.5,
    seed: int = 0,
    cap_kw: float = 500,
    slots: int = 50,
) -> Scenario:
    """A sample of the paper's experiment: `devices` periodic devices at each site, one letter of `mix` a site."""
    if not mix or set(mix) - LOAD_CLASSES.keys():
        raise InputError(f"mix: expected one of L, M or H for each site, such as LLMMH, got {mix!r}")
    ceiling_kw = HEADROOM * MODES_KW[-1]
    if (most_kw := cap_kw * max(LOAD_CLASSES[letter][1] for letter in mix)) > devices * ceiling_kw:
        raise InputError(f"devices: {most_kw:g} kW of load needs at least {math.ceil(most_kw / ceiling_kw)} a site")
    periods = [period for period in PERIODS if period <= slots]
    if not periods:
        raise InputError(f"slots: the shortest period is {PERIODS[0]} slots")
    rng = random.Random(seed)
    site_ids = [f"s{index}" for index in range(len(mix))]
    requests = []
    for site, letter in zip(site_ids, mix, strict=True):
        loads_kw = split(cap_kw * rng.uniform(*LOAD_CLASSES[letter]), devices, ceiling_kw, rng)
        order = rng.sample(range(devices), devices)  # the same draws whatever the share, so that samples pair up
        mobiles = set(order[: round(devices * mobile_share)])
        for device, load_kw in enumerate(loads_kw):
            period, criticality, mobile = rng.choice(periods), rng.choice(CRITICALITIES), device in mobiles
            top = next(index for index, kw in enumerate(MODES_KW) if HEADROOM * kw >= load_kw - 1e-9)
            modes_kw, energy_kwh = MODES_KW[max(0, top - 2) : top + 1], max(0.1, round(load_kw * period / 2, 1))
            requests += [
                Request(
                    f"{site}d{device}r{at}", site, at, at + period, energy_kwh, modes_kw, criticality, mobile,
                    INITIAL_KWH if mobile else 0.0,
                )
                for at in range(0, slots - period + 1, period)
            ]  # fmt: skip
    sites = tuple(Site(site, cap_kw) for site in site_ids)
    routes = routes_along_a_road(site_ids)
    return Scenario(format=FORMAT, slot_minutes=30, slots=slots, sites=sites, routes=routes, requests=tuple(requests))


def random_car(request_id: str, site: str, arrival: int, slot_hours: float, rng: random.Random) -> Request:
    """A car that wants 10 to 40 kWh and stays two to four times as long as that takes."""
    modes_kw = CAR_MODES_KW[: rng.choice((3, 4, 4))]
    energy_kwh = round(rng.uniform(10, 40), 1)
    stay = math.ceil(energy_kwh / modes_kw[-1] * rng.uniform(2, 4) / slot_hours)
    mobile = rng.random() < 0.7
    return Request(request_id, site, arrival, arrival + stay, energy_kwh, modes_kw, 1.8, mobile, INITIAL_KWH)


def car_traffic(caps_kw: Mapping[str, float], slot_minutes: float, seed: int, *, warm: bool) -> Scenario:
    """A day of random cars. Every third site, from the first, is asked for more than its cap; the others have room.

    A `warm` day opens with two and a half hours' worth of cars already there.
    """
    rng = random.Random(seed)
    slot_hours, slots = slot_minutes / 60, math.ceil(24 * 60 / slot_minutes)
    requests: list[Request] = []
    for index, (site, cap_kw) in enumerate(caps_kw.items()):
        cars_an_hour = min(500, max(1, cap_kw) * (1.3 if index % 3 == 0 else 0.55) / 25)
        opening = [0.0] * (math.ceil(cars_an_hour * 2.5) if warm else 0)
        for hour in opening + [rng.uniform(0, 24) for _ in range(round(cars_an_hour * 24))]:
            requests.append(random_car(f"c{seed}-{len(requests)}", site, int(hour / slot_hours), slot_hours, rng))
    sites = tuple(Site(site, cap_kw) for site, cap_kw in caps_kw.items())
    return Scenario(format=FORMAT, slot_minutes=slot_minutes, slots=slots, sites=sites, requests=tuple(requests))
