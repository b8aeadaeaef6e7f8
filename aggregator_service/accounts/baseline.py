"""Plays the journal's cars again under `equal-share`, a quarter of an hour at a time."""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Sequence
from operator import attrgetter

from aggregator_service.accounts.costs import QUARTER_HOURS, other_wh
from aggregator_service.circuits.tree import CircuitTree, Wiring
from aggregator_service.protocol.accounts import Charge, Quarter
from aggregator_service.scheduling import equal_share
from aggregator_service.scheduling.headroom import Headroom
from aggregator_service.scheduling.model import Snapshot, Waiting
from aggregator_service.scheduling.modes import top_useful_kw

FOLLOWING_SHARE = 0.92  # a car that draws this much of its mode would draw more under a higher one
TAPER_RATIO = 0.9  # a quarter with less than this of the energy of the one before it is part of a taper
FULL_WH = 0.01


class Car:
    """A charge as `equal-share` would have met it, with the limits that the car itself was seen to have."""

    def __init__(self, charge: Charge, drawn_wh: dict[int, float], wiring: Wiring | None) -> None:
        """`drawn_wh` is the energy that the car really took, by the quarter's number, in order of time."""
        self.id, self.from_s, self.to_s = str(charge.number), charge.asked_s, charge.ended_s
        self.drawn_wh, self.energy_wh, self.received_wh = drawn_wh, sum(drawn_wh.values()), 0.0
        self._wiring, self._modes_kw = wiring, tuple(sorted(w / 1000 for w in charge.modes_w))
        self._share, top_w = 1.0, float(max(charge.modes_w))
        if charge.top_draw_w and charge.top_mode_w:
            if charge.top_draw_w < FOLLOWING_SHARE * charge.top_mode_w:
                top_w = charge.top_draw_w
            else:
                self._share = min(1, charge.top_draw_w / charge.top_mode_w)
        self._stages = _stages(list(drawn_wh.values()), top_w * self._share)

    def could_take_wh(self, hours: float) -> float:
        """The energy that the car would take in that time if nothing held it back."""
        reached_wh = self.received_wh
        for until_wh, power_w in self._stages:
            if reached_wh < until_wh:
                taken_wh = min(until_wh - reached_wh, power_w * hours)
                reached_wh, hours = reached_wh + taken_wh, hours - taken_wh / power_w
        return reached_wh - self.received_wh

    def request(self, quarter: Quarter) -> Waiting | None:
        """What the car asks of a quarter. The modes are means over the whole quarter, of which it may need a part."""
        stay = _share_of(quarter, self.from_s, self.to_s)
        if stay <= 0 or (wanted_kwh := self.could_take_wh(stay * QUARTER_HOURS) / self._share / 1000) <= 0:
            return None
        part = min(stay, wanted_kwh / QUARTER_HOURS / self._modes_kw[0])
        modes_kw = self._modes_kw if part == 1 else tuple(kw * part for kw in self._modes_kw)
        return Waiting(self.id, wanted_kwh, wanted_kwh + self.received_wh / 1000, 1, modes_kw, wiring=self._wiring)

    def take(self, request: Waiting, mode_kw: float) -> float:
        """Charge for a quarter, and return the Wh."""
        taken_wh = min(request.remaining_kwh, mode_kw * QUARTER_HOURS) * self._share * 1000
        self.received_wh += taken_wh
        return taken_wh

    def undelivered_wh(self) -> dict[int, float]:
        """The energy that the car has not received, in the last quarters in which it really drew."""
        left_wh, undelivered = self.energy_wh - self.received_wh, {}
        for number, wh in reversed(self.drawn_wh.items()):
            if left_wh <= 0:
                break
            undelivered[number], left_wh = min(wh, left_wh), left_wh - wh
        return undelivered


def _share_of(quarter: Quarter, from_s: float, to_s: float) -> float:
    return (min(to_s, quarter.to_s) - max(from_s, quarter.from_s)) / (quarter.to_s - quarter.from_s)


def _stages(drawn_wh: list[float], top_w: float) -> list[tuple[float, float]]:
    """The energies up to which a car takes each power: its top power, and then the taper that ended its charge."""
    first = last = len(drawn_wh) - 1
    while first > 0 and drawn_wh[first] < TAPER_RATIO * drawn_wh[first - 1]:
        first -= 1
    reached_wh = sum(drawn_wh[: first + 1])
    stages = [(reached_wh, top_w)]
    for number in range(first + 1, last + 1):
        reached_wh += drawn_wh[number]
        # The charge ended at some time within its last quarter, so that quarter's mean is not the car's power.
        power_w = stages[-1][1] if number == last else min(top_w, drawn_wh[number] / QUARTER_HOURS)
        stages.append((reached_wh, power_w))
    return stages


def play_equal_share(cars: Sequence[Car], quarters: Sequence[Quarter], tree: CircuitTree) -> dict[int, float]:
    """Charge the cars. Return, by the quarter's number, the Wh that they take more than they really did."""
    real_wh: dict[int, float] = defaultdict(float)
    arrivals: dict[int, list[Car]] = defaultdict(list)
    for car in cars:
        arrivals[bisect_right(quarters, car.from_s, key=attrgetter("to_s"))].append(car)
        for number, wh in car.drawn_wh.items():
            real_wh[number] += wh
    moved_wh = defaultdict(float, {number: -wh for number, wh in real_wh.items()})
    present: list[Car] = []
    for number, quarter in enumerate(quarters):
        present = [car for car in present if car.to_s > quarter.from_s and car.energy_wh - car.received_wh > FULL_WH]
        present += arrivals.get(number, ())
        if asking := [(car, request) for car in present if (request := car.request(quarter))]:
            used = _share_of(quarter, min(car.from_s for car, _ in asking), max(car.to_s for car, _ in asking))
            site = _snapshot(quarter, used, real_wh[number], tree, [request for _, request in asking])
            plan = _all_at_once(site) or equal_share.plan(site)
            moved_wh[number] += sum(car.take(request, plan.get(car.id, 0)) for car, request in asking)
    return moved_wh


def _snapshot(quarter: Quarter, used: float, real_wh: float, tree: CircuitTree, requests: list[Waiting]) -> Snapshot:
    """The supply that the compared cars have in a quarter, in which they really took `real_wh`.

    `used` is the share of the quarter from the first arrival to the last departure; the supply outside it is lost.
    While the site was down or its meter was silent, they have only what they really took.
    """
    real_kw, rest_kw = real_wh / QUARTER_HOURS / 1000, max(0, quarter.devices_wh - real_wh) / QUARTER_HOURS / 1000
    other = other_wh(quarter)
    if quarter.cap_w is None or other is None:
        return Snapshot(real_kw, QUARTER_HOURS, requests, fuses_a=tree.fuses_a)
    taken_kw = rest_kw + max(0, other) / QUARTER_HOURS / 1000
    taken_a = taken_kw * 1000 / tree.volts / 3
    fuses_a = [used * max(0, max_a - taken_a * (fuse < 3)) for fuse, max_a in enumerate(tree.fuses_a)]
    return Snapshot(max(real_kw, used * (quarter.cap_w / 1000 - taken_kw)), QUARTER_HOURS, requests, fuses_a=fuses_a)


def _all_at_once(site: Snapshot) -> dict[str, float] | None:
    """Every request's highest useful mode, if they all fit. `equal-share` then comes to the same, but slowly."""
    plan = {request.id: top_useful_kw(request, QUARTER_HOURS) for request in site.requests}
    room = Headroom.after(site, plan)
    return plan if min([room.spare_kw, *room.fuses_a]) >= 0 else None
