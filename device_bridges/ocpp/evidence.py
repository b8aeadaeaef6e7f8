"""The one judgement of what a connector is doing. Its draw outranks its transaction, and that outranks its status."""

import math

from device_bridges.ocpp.car_meter import LIVE_A, CarMeter
from device_bridges.ocpp.charger_clock import AGREE_S, OLD_S
from device_bridges.ocpp.connector_state import ConnectorState
from device_bridges.ocpp.limit import EXACT_A, FOLLOW_MS, IGNORED_MS, Limit, is_within
from device_bridges.ocpp.modes import Modes
from device_bridges.ocpp.readings import Reading
from device_bridges.ocpp.register_rate import PROVEN_SHARE, RegisterRate
from device_bridges.ocpp.station import Station
from device_bridges.ocpp.statuses import GONE, IN_USE, WITH_CAR, Statuses

DOUBT_MS = 20_000  # for a transaction to end or to show itself, after the status has said that its car is gone
LAG_MS = 5000  # by which a charger's messages about one event may lie apart
STEADY_MS = 30_000  # a car whose current has not risen for this long has finished starting
IDLE_MS = 60_000  # a car that has drawn nothing for this long no longer counts at its charger's full current


class Evidence:
    def __init__(self, station: Station, state: ConnectorState, modes: Modes, now_ms: int) -> None:
        self.statuses, self.limit = Statuses(now_ms), Limit(state.limit, now_ms)
        self.meter = CarMeter(modes.phases, station.watts_per_a, station.config.max_a)
        self.heard_ms = now_ms  # when a reading last came
        self.ended_ms = -math.inf  # when a transaction last ended
        self.has_stayed = True  # nothing has said that the car left, since its transaction began
        self.seems_full = False  # the car has stopped drawing by itself
        self.is_drawing = False
        self.is_unlimited = False  # only ending its transaction can keep the car from the charger's full current
        self._station, self._state, self._modes, self._rate = station, state, modes, RegisterRate()
        self.named_ms = -math.inf  # when the charger last spoke of the running transaction
        self._named_s = 0.0  # the same, by the date of that message
        self._doubted_ms = -math.inf  # since when the status has contradicted that transaction
        self._drew_ms = self._peak_ms = now_ms
        self._peak_a = 0  # the highest stated current since the car last drew nothing
        self._is_said_idle = False  # a status has said that the car draws nothing, and no reading has come since

    @property
    def is_status_disputed(self) -> bool:
        return self.statuses.name in GONE and self._state.is_plugged

    @property
    def is_transaction_doubted(self) -> bool:
        return self.is_status_disputed and self._named_s <= self.statuses.at_s

    @property
    def is_pause_disputed(self) -> bool:
        """Whether a charger that sends no readings still says that it charges, after it has accepted 0 A."""
        limit = self.limit
        is_paused = limit.accepted_a == 0 and not limit.is_assumed and self.heard_ms < limit.accepted_ms
        return is_paused and self.statuses.name == "Charging"

    @property
    def _is_offered(self) -> bool:
        return bool(self.limit.accepted_a) or self.limit.is_void

    def hear_status(self, plug: int, name: str, at_s: float, now_ms: int, *, is_asked: bool) -> None:
        before = self.statuses.name
        if self.statuses.hear(plug, name, at_s, now_ms, is_asked=is_asked):
            if self.statuses.name in GONE and (before not in GONE or self.named_ms > self._doubted_ms):
                self._doubted_ms = now_ms
            self._follow_status(before)
            if self.is_pause_disputed and now_ms - self.limit.accepted_ms >= FOLLOW_MS + LAG_MS:
                self._state.limit.disobeys = "ignores"

    def hear_activity(self, activity: str, at_s: float, now_ms: int) -> None:
        """Take in the charging state of the running transaction, which only 2.0.1 has."""
        before = self.statuses.name
        if self._is_live(at_s, now_ms) and (at_s > self.statuses.at_s or before not in GONE):
            self.statuses.hear_activity(activity if activity in IN_USE else "", now_ms)
            self._follow_status(before)

    def hear_of_transaction(self, at_s: float, now_ms: int) -> None:
        """After an outage a charger sends its present status first, and its queued messages must not undo that."""
        if self._is_live(at_s, now_ms):
            self._named_s, self.named_ms = at_s, now_ms
            self.has_stayed |= at_s > self.statuses.at_s and self.statuses.name in GONE

    def transaction_began(self, at_s: float, now_ms: int) -> None:
        self.has_stayed, self.seems_full, self._drew_ms, self._state.is_done = True, False, now_ms, False
        self.limit.forget()
        self.hear_of_transaction(at_s, now_ms)
        if self._is_live(at_s, now_ms) or self.statuses.name not in GONE:
            self._state.is_plugged, self._doubted_ms = True, now_ms

    def transaction_ended(self, now_ms: int, *, car_stays: bool) -> None:
        self.ended_ms, self._named_s, self.seems_full = now_ms, 0, False
        self.statuses.hear_activity("", now_ms)
        self.statuses.is_stale |= self.has_stayed and (self.statuses.name in IN_USE or not car_stays)
        self.meter.stop()
        if car_stays:
            self.limit.wind_down(now_ms)
        elif not self._station.state.has_whole_limit:
            self.limit.end()

    def hear_reading(self, reading: Reading, at_s: float, now_ms: int) -> tuple[int, ...] | None:
        """Take in a reading's draw. Returns the terminals in use, if the reading shows them."""
        station, limit, meter = self._station, self.limit, self.meter
        age_s = station.memory.clock.date_s(now_ms) - at_s
        taken_ms = now_ms - max(0, age_s - 1) * 1000
        if age_s > OLD_S or (age_s > AGREE_S and taken_ms < limit.accepted_ms + FOLLOW_MS):
            return None  # a queued reading says nothing about the limit now in force
        is_parting = now_ms - self.ended_ms < LAG_MS and self.statuses.name in GONE
        if (is_parting and not self._state.charges.running) or (reading.is_aside and self.is_measured(now_ms)):
            return None
        self.heard_ms, was_drawing = now_ms, meter.amps >= LIVE_A
        terminals = meter.read(reading, self._modes.terminals, now_ms)
        stated_a = meter.amps
        if self._weigh_register(reading, taken_ms, now_ms, is_stated=terminals is not None):
            self._is_said_idle = False
            self._note_peak(now_ms, is_stated=terminals is not None and meter.amps == stated_a)
            limit.measure(meter.amps, station.state.default_a or 0, taken_ms, now_ms)
            self._learn_from_draw(taken_ms, now_ms, was_drawing=was_drawing)
        return terminals

    def judge(self, now_ms: int) -> bool:
        """Bring the judgement up to date. Returns whether something has changed that must be stored."""
        state, limit, meter = self._state, self.limit, self.meter
        self.is_drawing = meter.amps >= LIVE_A and (self.is_measured(now_ms) or self.statuses.name == "Charging")
        has_car, had_car = self._has_car(now_ms), state.is_plugged
        state.is_plugged = has_car
        if not (has_car or state.charges.running or self._station.state.has_whole_limit) and (
            had_car and self.statuses.name in GONE
        ):
            limit.end()
        self.is_unlimited = limit.is_void = self._is_unlimited(now_ms)
        limit.update(-math.inf if self._is_said_idle else meter.read_ms, now_ms)
        is_raised = self.is_unlimited and limit.allow(self._modes.top_a, FOLLOW_MS, now_ms + FOLLOW_MS)
        return is_raised or has_car != had_car

    def is_measured(self, now_ms: int) -> bool:
        return now_ms - self.meter.read_ms <= self._station.patience_ms

    def steady_a(self, now_ms: int) -> int | None:
        """The most that the car has drawn, once readings show that it takes no more."""
        is_watched = self.is_drawing and self.is_measured(now_ms) and self._station.lost_ms is None
        return self._peak_a if is_watched and self._peak_a and now_ms - self._peak_ms >= STEADY_MS else None

    def is_recent(self, now_ms: int) -> bool:
        """Whether the status or the transaction has only just changed, or a car draws."""
        return self.is_drawing or now_ms - max(self.statuses.changed_ms, self.ended_ms) <= DOUBT_MS

    def is_held_by_default(self, now_ms: int) -> bool:
        """Whether a car that has no profile of its own draws no more than the default profile allows."""
        is_ignored = self._state.limit.disobeys == "ignores" and self._state.starts_itself
        return self._station.has_default(now_ms) and not is_ignored

    def draw_w(self, now_ms: int) -> int | None:
        """The draw as measured current times the site's nominal volts, the unit in which fuse capacity is reserved."""
        meter, amps = self.meter, self._state.limit.amps
        if not self.is_measured(now_ms):
            if self.limit.retry.tries > 1 and self.limit.accepted_a == 0 and not self.is_unlimited:
                return 0  # it refuses every raise, so its grant is of more use to others
            charge = self._state.charges.open
            return None if amps or (meter.read_ms == -math.inf and not (charge and charge.needs_start)) else 0
        draw_w, limit_w = meter.sum_a * self._station.watts_per_a, self._modes.watts(amps)
        return round(min(draw_w, limit_w) if draw_w <= 1.05 * limit_w + 100 else draw_w)  # within a meter's error

    def shows_draw(self, now_ms: int) -> bool:
        """Whether the car draws, by a reading or else by the status. What is left of an ended transaction does not."""
        statuses, meter = self.statuses, self.meter
        if self.is_drawing:
            return meter.read_ms > self.ended_ms + FOLLOW_MS
        is_unread = meter.read_ms < statuses.changed_ms and now_ms - statuses.changed_ms >= LAG_MS
        return statuses.name == "Charging" and is_unread and not statuses.is_stale

    def may_be_served(self, now_ms: int) -> bool:
        """Whether the car draws, or may be drawing unmeasured, or has no use for power."""
        status = self.statuses.name
        if self.is_drawing or (self.seems_full and status != "SuspendedEVSE"):
            return True
        charge = self._state.charges.running
        is_unmeasured = status in ("", "Charging", "Occupied") and not self.is_measured(now_ms)
        return charge is not None and not charge.needs_start and (status == "SuspendedEV" or is_unmeasured)

    def _has_car(self, now_ms: int) -> bool:
        state, status = self._state, self.statuses.name
        if self.is_drawing or status in WITH_CAR:
            return True
        if status not in GONE:
            return state.is_plugged and state.charges.open is not None
        is_in_doubt = state.is_plugged and now_ms - self._doubted_ms < DOUBT_MS
        return state.charges.running is not None and (self._named_s > self.statuses.at_s or is_in_doubt)

    def _is_unlimited(self, now_ms: int) -> bool:
        state, station, charge = self._state, self._station, self._state.charges.running
        is_offline, is_held = station.is_offline(now_ms), self.is_held_by_default(now_ms)
        if (
            is_offline
            and (station.loses_limits_offline if is_held else state.starts_itself)
            and (charge or not is_held)
        ):
            return True
        if (charge is None or (self.limit.is_void and not charge.transaction)) and self.shows_draw(now_ms):
            return True
        if charge and self._modes.is_switched and (self.is_drawing or self.is_pause_disputed):
            return True
        return bool(charge and not (is_held or charge.needs_start or self._is_idle(now_ms)))

    def _is_idle(self, now_ms: int) -> bool:
        if self.is_drawing or self._station.is_offline(now_ms):
            return False
        if self.is_measured(now_ms):
            return now_ms - self._drew_ms >= IDLE_MS
        return self.statuses.name in ("SuspendedEV", *GONE) and now_ms - self.statuses.changed_ms >= IDLE_MS

    def _follow_status(self, before: str) -> None:
        state, name, limit = self._state, self.statuses.name, self.limit
        if name in GONE:
            self.has_stayed = False
        if name == before:
            return
        if name in GONE or (name == "Preparing" and before):
            state.is_done = False
        has_paused = name == "SuspendedEVSE" and limit.accepted_a == 0 and not limit.is_assumed
        if has_paused and self.meter.amps >= LIVE_A and state.limit.disobeys == "ignores" and not state.starts_itself:
            state.limit.disobeys = ""
        self.seems_full |= (before, name) == ("Charging", "SuspendedEV") and self._is_offered
        if name not in ("Charging", "Occupied", "Faulted"):
            self.meter.stop()
            self._peak_a = 0
            self._is_said_idle = True

    def _weigh_register(self, reading: Reading, taken_ms: float, now_ms: int, *, is_stated: bool) -> bool:
        """Correct the stated draw by the energy register. Returns whether the draw is known."""
        rate, meter, limit = self._rate, self.meter, self.limit
        if reading.register_wh is None or reading.is_aside:
            return is_stated
        is_window = rate.read(reading.register_wh, taken_ms, limit.accepted_ms + FOLLOW_MS)
        if rate.is_still and meter.amps and (not is_stated or self.statuses.name in (*GONE, "SuspendedEVSE")):
            meter.set(0, now_ms)  # some chargers repeat their last current, or leave out a current of 0
            return True
        least_a = rate.least_w / self._station.speed / self._station.watts_per_a / self._modes.phases
        is_excess = not (rate.is_still or is_within(least_a, limit.state.amps)) and least_a < 1.5 * self._modes.top_a
        if is_excess and (least_a > meter.amps or not is_stated):
            meter.set(min(least_a / PROVEN_SHARE, max(least_a, self._modes.top_a)), now_ms)
            return True
        if is_window and not is_stated and limit.over_ms is not None:
            meter.set(least_a, now_ms)
            return True
        return is_stated

    def _note_peak(self, now_ms: int, *, is_stated: bool) -> None:
        if self.meter.amps < LIVE_A or not is_stated:
            self._peak_a = 0
        elif (amps := math.ceil(self.meter.amps - EXACT_A)) > self._peak_a:
            self._peak_a, self._peak_ms = amps, now_ms

    def _learn_from_draw(self, taken_ms: float, now_ms: int, *, was_drawing: bool) -> None:
        state, station, limit = self._state, self._station, self.limit
        if self.meter.amps < LIVE_A:
            self.seems_full |= was_drawing and self._is_offered and self.statuses.name != "Faulted"
            return
        self._drew_ms, self.seems_full = now_ms, False
        if limit.over_ms is None or limit.is_void or not state.charges.running:
            return
        if taken_ms < station.connected_ms and not is_within(self.meter.amps, limit.state.amps):
            station.learn_that_it_loses_limits()
        if now_ms - limit.over_ms >= IGNORED_MS:
            state.limit.disobeys = "ignores"

    def _is_live(self, at_s: float, now_ms: int) -> bool:
        return self._station.memory.clock.date_s(now_ms) - at_s <= OLD_S
