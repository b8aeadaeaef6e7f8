"""One site of an offline replay."""

from collections.abc import Iterable

from msgspec.structs import replace

from aggregator_service.protocol.messages import MAX_ROUTES, MAX_TIME_MS
from aggregator_service.protocol.units import MS_PER_HOUR, milli_down, milli_up
from aggregator_service.scheduling.lookahead.arrival_forecast import RecentArrivals
from aggregator_service.scheduling.lookahead.room import Inbound, Load, load_ahead
from aggregator_service.scheduling.model import HORIZON_SLOTS, Snapshot, Waiting
from device_firmware.move_rules import Neighbour
from device_firmware.request import Request as DeviceRequest
from sim_devices.replay.assumed import assumed_needs
from sim_devices.replay.market import ScenarioMarket
from sim_devices.scenarios.progress import Progress
from sim_devices.scenarios.scenario import Route, Scenario, Site


def slot_ms(scenario: Scenario) -> int:
    return round(scenario.slot_minutes * 60_000)


def later_caps_kw(site: Site, slot: int) -> tuple[float, ...]:
    """The site's caps in the coming slots, less the present other load.

    A list of caps is the site's own timetable, so it is known in advance. Future other load is not.
    """
    caps_kw = site.cap_kw[slot + 1 : slot + HORIZON_SLOTS] if isinstance(site.cap_kw, tuple) else ()
    other_kw = site.other_at(slot)
    return tuple(max(0.0, round(kw - other_kw, 9)) for kw in caps_kw) if other_kw > 0 else caps_kw


def device_request(progress: Progress, request_id: str, due_ms: int) -> DeviceRequest:
    """The request as the firmware holds it. A silent request gets the assumed energy and time, whatever `due_ms` is."""
    request = progress.request
    energy_wh, remaining_wh = milli_up(request.energy_kwh), milli_up(progress.remaining_kwh + progress.unneeded_kwh)
    if request.silent:
        needs = assumed_needs(progress)
        energy_wh, remaining_wh, due_ms = needs.energy_wh, needs.remaining_wh, needs.due_ms
    return DeviceRequest(
        {
            "id": request_id,
            "energy_wh": max(1, energy_wh),
            "remaining_wh": max(1, remaining_wh),
            "due_ms": max(-MAX_TIME_MS, min(due_ms, MAX_TIME_MS)),
            "modes_w": sorted({milli_up(kw) for kw in request.modes_kw}),
            "criticality": request.criticality,
            "mobile": request.mobile,
            "onboard_wh": max(0, milli_down(progress.onboard_kwh)),
            "tag": request.tag,
        }
    )


def waiting(states: Iterable[Progress], slot: int, slot_hours: float, trip_kwh: float = 0.0) -> list[Waiting]:
    """The requests as a policy sees them."""
    return [
        Waiting(
            id=(request := progress.request).id,
            remaining_kwh=progress.remaining_kwh + progress.unneeded_kwh + trip_kwh,
            energy_kwh=request.energy_kwh,
            due_slots=request.deadline - slot,
            modes_kw=request.modes_kw,
            criticality=request.criticality,
            mobile=request.mobile,
            onboard_kwh=progress.onboard_kwh,
            mode_kw=progress.mode_kw,
            wiring=progress.wiring,
            waited_slots=slot - request.arrival,
            pauses=progress.pauses,
            tag=request.tag,
        )
        if not progress.request.silent
        else _silent_waiting(progress, slot, slot_hours, trip_kwh)
        for progress in states
    ]


def _silent_waiting(progress: Progress, slot: int, slot_hours: float, trip_kwh: float) -> Waiting:
    request, needs = progress.request, assumed_needs(progress)
    return Waiting(
        id=request.id,
        remaining_kwh=needs.remaining_wh / 1000 + trip_kwh,
        energy_kwh=needs.energy_wh / 1000,
        due_slots=needs.due_ms / MS_PER_HOUR / slot_hours,
        modes_kw=request.modes_kw,
        criticality=request.criticality,
        mobile=request.mobile,
        onboard_kwh=round(progress.onboard_kwh, 6),  # the last digits depend on the hidden `full_kwh`
        mode_kw=progress.mode_kw,
        wiring=progress.wiring,
        waited_slots=slot - request.arrival,
        pauses=progress.pauses,
        tag=request.tag,
    )


class OfflineSite:
    def __init__(self, site: Site, routes: list[Route], scenario: Scenario) -> None:
        self.site, self.routes = site, routes
        self.published_routes = routes[:MAX_ROUTES]
        self.present: dict[str, Progress] = {}
        # Each reservation's request, the slot in which it was asked for, and the slot of arrival.
        self.reserved: dict[str, tuple[Waiting, int, int]] = {}
        self.history = RecentArrivals()
        self.market = ScenarioMarket(site, scenario) if scenario.has_money else None
        self._slot_hours, self._slot_ms = scenario.slot_hours, slot_ms(scenario)

    def snapshot(self, slot: int) -> Snapshot:
        return Snapshot(
            cap_kw=self.site.left_kw(slot),
            slot_hours=self._slot_hours,
            requests=self._requests(slot),
            slot=slot,
            arrivals=self.history.recent(slot),
            later_caps_kw=later_caps_kw(self.site, slot),
            fuses_a=self.site.left_a(slot),
            volts=self.site.volts,
            prospects=self.market.forecast(slot) if self.market else None,
        )

    def _requests(self, slot: int) -> list[Waiting]:
        requests, market = waiting(self.present.values(), slot, self._slot_hours), self.market
        if market is None:
            return requests
        return [
            replace(
                request,
                odds=(odds := market.odds(progress)),
                taken_kwh=max(0, round(progress.request.need_kwh - progress.remaining_kwh, 6)),
                may_wait=odds.may_wait(market.wait_for),
            )
            for request, progress in zip(requests, self.present.values(), strict=True)
        ]

    def note_full(self, progress: Progress, boundary: int) -> None:
        """A car stays plugged in until its departure. If it has none, this is all that the site learns of it."""
        del self.present[progress.request.id]
        if self.market and progress.request.departure is None:
            self.market.note_visit(progress, boundary, has_left=False)

    def note_departure(self, progress: Progress, boundary: int) -> None:
        is_here = self.present.pop(progress.request.id, None) or not progress.remaining_kwh
        if self.market and is_here:
            self.market.note_visit(progress, boundary, has_left=True)

    def load(self, slot: int) -> Load:
        self.reserved = {id: entry for id, entry in self.reserved.items() if entry[2] > slot}
        inbound = [
            Inbound(replace(request, due_slots=request.due_slots - (slot - asked)), ready - slot)
            for request, asked, ready in self.reserved.values()
        ]
        return load_ahead(self.snapshot(slot), inbound)

    def neighbour(self, route: Route) -> Neighbour:
        return Neighbour(route.to, route.slots * self._slot_ms, milli_up(route.kwh))
