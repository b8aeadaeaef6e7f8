"""Records to a scenario. Records say nothing of caps, modes or mobility, so each assumption is put in a notice."""

import itertools
import math
import random
from collections import defaultdict
from dataclasses import dataclass
from datetime import UTC, datetime

from aggregator_service.errors import InputError
from sim_devices.scenarios.generate import INITIAL_KWH, KWH_A_SLOT_OF_TRAVEL, MODES_KW, routes_along_a_road
from sim_devices.scenarios.scenario import FORMAT, MAX_SITES, MAX_SLOTS, Request, Scenario, Site
from site_studies.importers.records import Reading, Record

_LADDER_KW = (*MODES_KW, 150.0, 350.0, 1000.0)
_USUAL_MODES = 5  # up to 10 kW


@dataclass(frozen=True)
class BuildOptions:
    cap_kw: float | None = None
    fold: bool = False
    sites: int | None = None
    slot_minutes: float = 30
    mobile_share: float = 1.0
    modes_kw: tuple[float, ...] | None = None
    leave: bool = False


def build_scenario(reading: Reading, options: BuildOptions) -> Scenario:
    """Adds its assumptions to `reading.notices`."""
    records, note = reading.records, reading.notices.append
    site_of = _assign_sites(reading, options.sites)
    site_ids = list(dict.fromkeys(site_of.values()))
    routes = routes_along_a_road(site_ids) if options.sites else ()
    first, last = (pick((record.arrival for record in records), key=_instant_s) for pick in (min, max))
    note(f"The arrivals run from {first:%Y-%m-%d %H:%M} to {last:%Y-%m-%d %H:%M}.")
    start = first.replace(hour=0, minute=0, second=0, microsecond=0)
    slot_s, day_slots = options.slot_minutes * 60, math.ceil(1440 / options.slot_minutes)
    rng = random.Random(0)
    requests = []
    for record in records:
        arrival, deadline = _slots(record, None if options.fold else start, slot_s)
        energy_kwh = round(record.energy_kwh, 3)
        modes_kw = options.modes_kw or _modes_for(energy_kwh / ((deadline - arrival) * slot_s / 3600))
        mobile = bool(routes) and rng.random() < options.mobile_share
        requests.append(
            Request(
                f"e{record.number}", site_of[record.site], arrival, deadline, energy_kwh, modes_kw, mobile=mobile,
                initial_kwh=INITIAL_KWH if mobile else 0.0, departure=deadline if options.leave else None,
            )
        )  # fmt: skip
    slots = (max(request.deadline for request in requests) // day_slots + 1) * day_slots
    if slots > MAX_SLOTS:
        raise InputError(f"the records span {slots} slots and the limit is {MAX_SLOTS}; use --fold or --slot-minutes")
    if options.fold:
        note("Arrivals are folded onto one day by their time of day; each stay keeps its length.")
    note(f"Arrival and departure are rounded to the nearest {options.slot_minutes:g} minutes, at least one slot apart.")
    fate = "leaves then, served or not" if options.leave else "stays until served (--leave makes it go)"
    note(f"Each car asks for the energy that it got, by its departure, and {fate}. Its criticality is 1.8.")
    if not options.modes_kw:
        note("Modes are 1, 2, 3, 5 and 10 kW, and higher ones where a stay needs them (--modes-kw sets others).")
    if routes:
        note(
            f"Sites lie in a row, one slot and {KWH_A_SLOT_OF_TRAVEL} kWh apart; {options.mobile_share:.0%} of the "
            f"cars may move (--mobile-share) and come with {INITIAL_KWH:g} kWh."
        )
    if options.cap_kw is None:
        note("Each cap is the site's peak if every car drew evenly over its stay (--cap-kw sets another).")
        caps_kw = _even_peaks_kw(requests, slot_s / 3600)
    else:
        caps_kw = dict.fromkeys(site_ids, options.cap_kw)
    return Scenario(
        format=FORMAT,
        slot_minutes=options.slot_minutes,
        slots=slots,
        start=start.isoformat(),
        sites=tuple(Site(site, caps_kw[site]) for site in site_ids),
        routes=routes,
        requests=tuple(requests),
    )


def _instant_s(moment: datetime) -> float:
    """A time without a zone must not be read in this machine's."""
    return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()


def _slots(record: Record, start: datetime | None, slot_s: float) -> tuple[int, int]:
    at = record.arrival
    offset_s = _instant_s(at) - _instant_s(start) if start else at.hour * 3600 + at.minute * 60 + at.second
    arrival = math.floor(offset_s / slot_s + 0.5)
    return arrival, max(arrival + 1, math.floor((offset_s + record.stay_s) / slot_s + 0.5))


def _modes_for(average_kw: float) -> tuple[float, ...]:
    return _LADDER_KW[: max(_USUAL_MODES, sum(kw < average_kw for kw in _LADDER_KW) + 1)]


def _assign_sites(reading: Reading, count: int | None) -> dict[str, str]:
    """The site for each name in the records' site field."""
    names = sorted({record.site for record in reading.records})
    if count == 1 or (count is None and len(names) == 1):
        reading.notices.append("All records are at one site (--sites N cuts them into several).")
        return dict.fromkeys(names, (count is None and names[0][:200]) or "s0")
    if count is None:
        if len(names) > MAX_SITES:
            raise InputError(f"the site column has {len(names)} names; choose another with --map, or use --sites")
        reading.notices.append(f"Each of the {len(names)} names is a site, without routes (--sites N joins them).")
        return {name: name[:200] or "(no site)" for name in names}
    if count > len(names):
        raise InputError(f"--sites {count}: the records name only {len(names)}; choose a column with --map site=COLUMN")
    reading.notices.append(f"The {len(names)} spaces or sites are cut into {count} sites in name order.")
    return {name: f"s{index * count // len(names)}" for index, name in enumerate(names)}


def _even_peaks_kw(requests: list[Request], slot_hours: float) -> dict[str, float]:
    steps_kw: dict[str, dict[int, float]] = defaultdict(lambda: defaultdict(float))
    floor_kw: dict[str, float] = defaultdict(float)
    for request in requests:
        average_kw = request.energy_kwh / ((request.deadline - request.arrival) * slot_hours)
        steps_kw[request.site][request.arrival] += average_kw
        steps_kw[request.site][request.deadline] -= average_kw
        enough_kw = next((kw for kw in request.modes_kw if kw >= average_kw), request.modes_kw[-1])
        floor_kw[request.site] = max(floor_kw[request.site], enough_kw)
    return {
        site: min(1e6, math.ceil(max(floor_kw[site], *itertools.accumulate(steps[slot] for slot in sorted(steps)))))
        for site, steps in steps_kw.items()
    }
