"""Builds a scenario from records. They say nothing of caps, modes or mobility, so each assumption gets a notice."""

import itertools
import math
import random
from collections import defaultdict
from dataclasses import dataclass
from datetime import UTC, datetime

from msgspec.structs import replace

from aggregator_service.errors import InputError
from sim_devices.scenarios.generate import INITIAL_KWH, KWH_A_SLOT_OF_TRAVEL, routes_along_a_road
from sim_devices.scenarios.scenario import FORMAT, MAX_SITES, MAX_SLOTS, Request, Scenario, Site
from site_studies.importers import grain
from site_studies.importers.records import Reading, Record


@dataclass(frozen=True)
class BuildOptions:
    cap_kw: float | None = None
    fold: bool = False
    sites: int | None = None
    slot_minutes: float | None = None  # None means the paper's length, or a shorter one if the records need it
    mobile_share: float = 1.0
    modes_kw: tuple[float, ...] | None = None
    leave: bool = False
    stated: bool = False
    silent: bool = False
    is_papers: bool = False  # keep the paper's slots and modes, as `fold` does


def build_scenario(reading: Reading, options: BuildOptions) -> Scenario:
    """Build the scenario, and add the assumptions made to `reading.notices`."""
    records, note = reading.records, reading.notices.append
    site_of = _assign_sites(reading, options.sites)
    site_ids = list(dict.fromkeys(site_of.values()))
    routes = routes_along_a_road(site_ids) if options.sites else ()
    start, last = start_of(records), max((record.arrival for record in records), key=_instant_s)
    first = min((record.arrival for record in records), key=_instant_s)
    note(f"The arrivals run from {first:%Y-%m-%d %H:%M} to {last:%Y-%m-%d %H:%M}.")
    slot_minutes, is_fine = _grain(reading, options, _instant_s(last) - _instant_s(start))
    slot_s, day_slots, rng = slot_minutes * 60, math.ceil(1440 / slot_minutes), random.Random(0)
    requests = []
    for record in records:
        arrival, departure = _slots(record, record.stay_s, None if options.fold else start, slot_s)
        energy_kwh, mobile = round(record.energy_kwh, 3), bool(routes) and rng.random() < options.mobile_share
        modes_kw = options.modes_kw or grain.papers_modes_kw(energy_kwh / ((departure - arrival) * slot_s / 3600))
        if is_fine:  # rounding must not ask more of the charger than the car did
            modes_kw = grain.fine_modes_kw(record)
            departure = max(departure, arrival + math.ceil(energy_kwh / modes_kw[-1] * 3600 / slot_s - 1e-9))
        request = Request(
            id=f"e{record.number}",
            site=site_of[record.site],
            arrival=arrival,
            deadline=departure,
            energy_kwh=energy_kwh,
            modes_kw=modes_kw,
            mobile=mobile,
            initial_kwh=INITIAL_KWH if mobile else 0.0,
            departure=departure if options.leave or options.stated else None,
            tag=record.tag,
        )
        if record.stated_stay_s:
            _, deadline = _slots(record, record.stated_stay_s, None if options.fold else start, slot_s)
            request = replace(request, deadline=deadline)
        if record.stated_kwh:
            request = replace(request, energy_kwh=round(record.stated_kwh, 3), full_kwh=energy_kwh)
        if options.silent:
            request = replace(request, departure=departure, full_kwh=energy_kwh, silent=True)
        requests.append(request)
    slots = (max(max(r.deadline, r.departure or 0) for r in requests) // day_slots + 1) * day_slots
    if slots > MAX_SLOTS:
        raise InputError(f"the records span {slots} slots and the limit is {MAX_SLOTS}; use --fold or --slot-minutes")
    if options.fold:
        note("Arrivals are folded onto one day by their time of day; each stay keeps its length.")
    note(f"Arrival and departure are rounded to the nearest {slot_minutes:g} minutes, at least one slot apart.")
    note(_what_cars_ask_for(records, options))
    if not (options.modes_kw or is_fine):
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
        slot_minutes=slot_minutes,
        slots=slots,
        start=start.isoformat(),
        # With a worth, the policy plans for drivers who leave early.
        worth_per_kwh=1.0 if options.stated or options.silent else None,
        sites=tuple(Site(site, caps_kw[site]) for site in site_ids),
        routes=routes,
        requests=tuple(requests),
    )


def start_of(records: list[Record]) -> datetime:
    return min((record.arrival for record in records), key=_instant_s).replace(
        hour=0, minute=0, second=0, microsecond=0
    )


def _what_cars_ask_for(records: list[Record], options: BuildOptions) -> str:
    if options.silent:
        tagged = sum(bool(record.tag) for record in records)
        cards = f"{tagged:,} cars show a card." if tagged else "No car shows a card (--map tag=COLUMN names the cards)."
        return f"Drivers state nothing. Each car is full after the energy that it got, and leaves when it did. {cards}"
    if options.stated:
        typed = sum(bool(record.stated_stay_s or record.stated_kwh) for record in records)
        return (
            f"{typed:,} cars ask for what their drivers typed, "
            "and the others for what really happened. Each leaves at its real departure."
        )
    fate = "leaves then, served or not" if options.leave else "stays until served (--leave makes it go)"
    return f"Each car asks for the energy that it got, by its departure, and {fate}. Its criticality is 1.8."


def _grain(reading: Reading, options: BuildOptions, span_s: float) -> tuple[float, bool]:
    """Return the slot length in minutes, and whether to use finely stepped modes."""
    usual, records, note = grain.USUAL_SLOT_MINUTES, reading.records, reading.notices.append
    if options.fold or options.is_papers:
        return options.slot_minutes or usual, False
    if is_fine := not options.modes_kw and grain.needs_fine_modes(records):
        note(
            f"The usual modes are too coarse here, so they go in small steps up to {grain.USUAL_TOP_KW:g} kW, "
            "or to the smallest charger on sale that gives a car's average (--modes-kw sets others)."
        )
    finest = MAX_SLOTS / 2 / (span_s / 60 / usual + 3000)  # as a multiple of the usual number of slots
    minutes = options.slot_minutes or grain.fitting_slot_minutes(records, finest)
    if minutes != (options.slot_minutes or usual):
        note(f"Slots of {usual} minutes would distort the short stays, so slots last {minutes:g} (--slot-minutes).")
    return minutes, is_fine


def _instant_s(moment: datetime) -> float:
    """Return a timestamp. A time without a zone is read as UTC, so that the machine's zone does not matter."""
    return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()


def _slots(record: Record, stay_s: float, start: datetime | None, slot_s: float) -> tuple[int, int]:
    at = record.arrival
    offset_s = _instant_s(at) - _instant_s(start) if start else at.hour * 3600 + at.minute * 60 + at.second
    arrival = math.floor(offset_s / slot_s + 0.5)
    return arrival, max(arrival + 1, math.floor((offset_s + stay_s) / slot_s + 0.5))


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
        end = request.departure or request.deadline
        average_kw = request.need_kwh / ((end - request.arrival) * slot_hours)
        steps_kw[request.site][request.arrival] += average_kw
        steps_kw[request.site][end] -= average_kw
        enough_kw = next((kw for kw in request.modes_kw if kw >= average_kw), request.modes_kw[-1])
        floor_kw[request.site] = max(floor_kw[request.site], enough_kw)
    return {
        site: min(1e6, math.ceil(max(floor_kw[site], *itertools.accumulate(steps[slot] for slot in sorted(steps)))))
        for site, steps in steps_kw.items()
    }
