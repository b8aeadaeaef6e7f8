"""One charger connector as a Gridhop device: a charge becomes a request, and each grant a charging profile."""

import math
from bisect import bisect_right
from collections.abc import Callable

from msgspec import Struct, field, to_builtins

from aggregator_service.protocol.units import MS_PER_HOUR
from device_bridges.ocpp import calls
from device_bridges.ocpp.car_meter import CarMeter
from device_bridges.ocpp.charger_clock import AGREE_S, CONFIRM_S, OLD_S
from device_bridges.ocpp.charges import Charge, Charges
from device_bridges.ocpp.commissioning import View
from device_bridges.ocpp.condition import condition
from device_bridges.ocpp.connector_agent import ConnectorAgent, steps_a
from device_bridges.ocpp.continuity import SAVE_MS, Doubt
from device_bridges.ocpp.limit import FOLLOW_MS, IGNORED_MS, Limit, LimitState
from device_bridges.ocpp.operator_commands import OperatorCommands
from device_bridges.ocpp.profile_writer import Exchange, ProfileWriter, Wish
from device_bridges.ocpp.readings import Reading
from device_bridges.ocpp.station import Station
from device_firmware.agent import DRAW_NEWS_W
from device_firmware.profile import Profile

BUSY_MS = 500
SETTLE_MS = 2000
START_MS = 2000  # how long a driver has to show a card before the charge starts without one
RESUME_MS = 120_000
ASK_MS = 2500  # between requests for a meter reading, while a lowered limit awaits confirmation
RAMP_MS = 25_000  # how long a car may take to follow a raise
GONE = ("Available", "Unavailable", "Reserved")
IN_USE = ("Charging", "SuspendedEV", "SuspendedEVSE")


class ConnectorState(Struct, omit_defaults=True):
    charges: Charges = field(default_factory=Charges)
    limit: LimitState = field(default_factory=LimitState)
    is_plugged: bool = True
    safe_w: int = 0  # the safe mode that the site has confirmed
    is_out_of_service: bool = False


class Connector:
    def __init__(
        self, station: Station, number: int, state: ConnectorState, send: Callable[[str, bytes], None], now_ms: int
    ) -> None:
        self.number, self.state, self.due_ms = number, state, now_ms
        self.status, self.status_s = "", 0.0
        self.error, self.plugs = "", dict[int, str]()
        self._station, config = station, station.config
        traits = {
            "device": config.device(number),
            "site": config.site,
            "name": f"{config.name} {number}" if config.name and number > 1 else config.name,
            "kind": "charger",
            "metered": True,
            "speed": station.speed,
            "settle_ms": SETTLE_MS,
            "min_off_ms": round(config.min_off_seconds * 1000 / station.speed),
            "safe_w": station.watts(config.safe_a),
        }
        self.agent = ConnectorAgent(Profile(traits), station.memory, send, now_ms)
        self.agent.operator_command = OperatorCommands(self).carry_out
        self.agent.safe_w = min(state.safe_w, self.agent.profile.safe_w)
        self.agent.patience_s = (4 * station.reading_ms + ASK_MS) / 1000
        self.limit = Limit(state.limit, now_ms)
        self._meter = CarMeter(len(config.phases), station.watts_per_a)
        self._steps_a = steps_a(config)
        self._status_ms = self._saved_ms = self._stepped_ms = self._asked_ms = self._heard_ms = now_ms
        self._start_ms: float = math.inf
        self._recheck_ms: float = math.inf  # when to ask for the status, after one that seemed too old to believe
        self._scheduled_ms = now_ms  # `due_ms` as the last step left it
        self._saved_settings = (self.agent.safe_w, state.limit.disobeys)  # as last stored
        self._reads_only_on_request = False  # the charger sends readings only when triggered
        self._writer = ProfileWriter(station, number, self.limit, self.save)
        if (charge := state.charges.open) and station.memory.is_restored:
            charge.is_restored = True
            self.distrust_limit(now_ms)
        self.doubt = Doubt(charge, state.limit, station) if charge else None

    @property
    def device(self) -> str:
        return self.agent.profile.device

    @property
    def quiet_since_ms(self) -> int:
        """When the status last changed, or the open charge was last read."""
        return max(self._status_ms, self._heard_ms)

    @property
    def charge(self) -> Charge | None:
        """The open charge if it is asking for power: authorised, plugged in and not cancelled."""
        charge = self.state.charges.open
        is_held = self.state.is_out_of_service or not self.state.is_plugged
        return charge if charge and charge.allowed and not (is_held or charge.cancelled) else None

    @property
    def station(self) -> Station:
        return self._station

    def set_stopped(self, is_stopped: bool, now_ms: int) -> None:
        """Hold the car at 0 A until it is resumed or leaves, or resume it. Raises ValueError without a car to stop."""
        if charge := self.state.charges.open:
            charge.cancelled = is_stopped
            self.save(now_ms)
        elif is_stopped:
            raise ValueError("do: no car is plugged in")

    def set_in_service(self, is_in_service: bool, now_ms: int) -> None:
        self.state.is_out_of_service = not is_in_service
        self.save(now_ms)

    def _shown_state(self, now_ms: int) -> str:
        charge = self.state.charges.open
        states = {
            "offline": self._station.is_offline(now_ms),
            "faulted": self.error or self._station.error,
            "out_of_service": self.state.is_out_of_service or self.status == "Unavailable",
            "free": not (self.state.is_plugged and (charge or self.status)),
            "awaits_card": not (charge and (charge.allowed or charge.tag)) and not self._station.starts_freely,
            "card_refused": charge and not charge.allowed,
            "stopped": charge and charge.cancelled,
            "full": self.status == "SuspendedEV" or (charge and not self.agent.needs_energy),
            "charging": self.limit.accepted_a,
        }
        return next((state for state, holds in states.items() if holds), "waiting")

    @property
    def _is_testing(self) -> bool:
        return self.agent.test is not None and self.agent.test.is_running

    def save(self, now_ms: int, *, urgent: bool = True) -> None:
        self._saved_ms, self.due_ms = now_ms, now_ms
        self._station.memory.store.put("connector", self.agent.profile.device, self.state, urgent=urgent)

    def distrust_limit(self, now_ms: int) -> None:
        self.limit.distrust(self._steps_a[-1], self._station.lease_ms, now_ms)
        self.save(now_ms)

    def hear_status(self, status: str, at_s: float, now_ms: int) -> None:
        if at_s < self.status_s - OLD_S:  # it was queued, or else the charger's clock has just been set back
            self._recheck_ms, self.due_ms = now_ms + 1000 * (CONFIRM_S + 1), now_ms
            return
        if status != self.status and not (status == "Occupied" and self.status in IN_USE):
            self.status, self._status_ms, self.due_ms = status, now_ms, now_ms
            self._start_ms = now_ms + START_MS if status in ("Preparing", "Occupied") else math.inf
        self.status_s = at_s
        if status in GONE or status in ("SuspendedEVSE", "SuspendedEV", "Finishing"):
            self._meter.stop()
        if status == "SuspendedEVSE":
            self.limit.paused()
        if (status not in GONE) != self.state.is_plugged:
            self.state.is_plugged = status not in GONE
            self.save(now_ms)
        if status == "Available" and (self.limit.state.amps or self.limit.accepted_a is not None):
            self.limit.end()

    def hear_reading(self, reading: Reading, at_s: float, now_ms: int) -> None:
        """Take in the current and power of a reading of the open charge. The caller has already counted its energy."""
        charge, age_s = self.state.charges.open, self._station.memory.clock.date_s(now_ms) - at_s
        taken_ms = now_ms - max(0, age_s - 1) * 1000
        if charge is None or age_s > OLD_S or (age_s > AGREE_S and taken_ms < self.limit.accepted_ms + FOLLOW_MS):
            return  # a queued reading says nothing about the limit now in force
        self._reads_only_on_request, self._heard_ms = self._asked_ms > self._heard_ms, now_ms
        terminals = self._meter.read(reading, charge.terminals, now_ms)
        if terminals is not None:
            self.limit.measure(self._meter.amps, taken_ms, now_ms)
            if self.agent.draw_w is None or abs((self._draw_w(now_ms) or 0) - self.agent.draw_w) > DRAW_NEWS_W:
                self.due_ms = now_ms
            if terminals != charge.terminals and not self._station.config.safe_a:
                self._change_terminals(charge, terminals, now_ms)

    def restate(self, now_ms: int) -> None:
        self.agent.restate(self._modes_w(), now_ms)
        self.save(now_ms)

    def step(self, now_ms: int) -> None:
        agent, limit, station, charges = self.agent, self.limit, self._station, self.state.charges
        limit.update(self._meter.read_ms, now_ms)
        draw_w = self._estimate_energy(now_ms)
        if charges.ended and charges.ended[0].id == agent.recorded:
            charges.drop_recorded()
            self.save(now_ms)
        agent.open_charge = charges.open
        agent.follow(self.charge, self._modes_w, now_ms)
        self._run_test(now_ms)
        if draw_w is None or self._is_testing:  # the site must not learn from a test's draw
            agent.draw_w = None
        else:
            agent.measure(0, draw_w)
        in_force_w = self._watts(limit.state.amps)
        state = condition(station, limit, agent.profile.device, in_force_w, now_ms, has_car=charges.open is not None)
        agent.state(
            in_force_w,
            lease_ms=station.lease_ms,
            phases=() if state.fixed_w and state.fixed_w > in_force_w else self._terminals(),
            fixed_w=state.fixed_w,
            endless=state.is_endless,
            fault=state.fault or self._status_fault(now_ms),
            state=self._shown_state(now_ms),
            error=self.error or station.error,
            keeps_records=True,
            closed=to_builtins(charges.to_record(station.memory.clock.date_s(now_ms))),
        )
        agent.tick(now_ms)
        is_news = agent.is_changed or (agent.safe_w, limit.state.disobeys) != self._saved_settings
        if is_news or (self.charge and in_force_w and now_ms - self._saved_ms >= SAVE_MS):
            agent.is_changed, self.state.safe_w = False, agent.safe_w
            self._saved_settings = (agent.safe_w, limit.state.disobeys)
            self.save(now_ms, urgent=is_news)
        self._schedule(now_ms)

    def receive(self, topic: str, payload: bytes, now_ms: int, retained: bool) -> None:
        """Take in a message from the site or an operator. Most are grants of nothing, which need no step."""
        self.agent.receive(topic, payload, now_ms, retained)
        if self.due_ms == self._scheduled_ms > now_ms and self._is_at_rest(now_ms) and not self.agent.is_changed:
            self._schedule(now_ms)
        else:
            self.due_ms = now_ms

    def next_call(self, now_ms: int) -> Exchange | None:
        station, charge = self._station, self.state.charges.open
        wish = self._wanted_limit(charge, now_ms) if charge and self.state.is_plugged else None
        if wish and (profile := self._writer.next_profile(wish, now_ms)):
            return profile
        if now_ms >= self._start_ms:
            self._start_ms = math.inf
            if station.starts_freely and not (charge and (charge.tag or station.version == "1.6")):
                return calls.start(station.version, self.number, station.memory.next_number()), lambda *_: None
        if now_ms >= self._recheck_ms:
            self._recheck_ms = math.inf
            return calls.trigger(station.version, "StatusNotification", self.number), lambda *_: None
        return self._ask_for_reading(now_ms)

    def _ask_for_reading(self, now_ms: int) -> Exchange | None:
        """A reading also names its transaction, which settles a doubt about the open charge."""
        station, is_doubted = self._station, self.doubt is not None and not self.doubt.is_asked
        if not station.can_trigger or (now_ms < self._reading_due_ms() and not is_doubted):
            return None
        if self.doubt:
            self.doubt.is_asked = True
        self._asked_ms, is_unknown = now_ms, self.doubt or self.state.charges.open is None
        message = "TransactionEvent" if is_unknown and station.version == "2.0.1" else "MeterValues"
        return calls.trigger(station.version, message, self.number), station.triggered

    def _schedule(self, now_ms: int) -> None:
        self.due_ms = self.agent.due_ms(now_ms)
        if not self._is_at_rest(now_ms):
            wait_ms = BUSY_MS if self._is_busy(now_ms) else max(BUSY_MS, self.agent.lease_ms // 15)
            reading_ms = self._reading_due_ms() if self._station.can_trigger else math.inf
            self.due_ms = min(self.due_ms, now_ms + round(min(wait_ms, max(BUSY_MS, reading_ms - now_ms))))
        self._scheduled_ms = self.due_ms

    def _is_at_rest(self, now_ms: int) -> bool:
        """Whether the connector allows no current and is granted none, so that only its next report is ever due."""
        if self.limit.state.amps or self.agent.lease.mode_w or self.agent.profile.safe_w or self.limit.state.disobeys:
            return False
        is_known = self.limit.accepted_a == 0 or not self.charge
        return is_known and self._reading_wait_ms() == math.inf and not self._is_busy(now_ms)

    def _is_busy(self, now_ms: int) -> bool:
        """Whether something is in progress that needs the connector to be stepped every BUSY_MS."""
        awaits_start = min(self._start_ms, self._recheck_ms) < math.inf
        awaits_record = bool(self.state.charges.ended)
        awaits_profile = bool(self.charge and self.limit.accepted_a is None and self.agent.granted_w)
        is_changing = self.limit.is_lowering or self._station.is_unsettled(now_ms) or self._is_testing
        return awaits_start or awaits_record or awaits_profile or is_changing

    def _reading_due_ms(self) -> float:
        """When to ask for a reading: when one is overdue, or once the car has had time to follow a new limit."""
        latest_ms, followed_ms = max(self._asked_ms, self._heard_ms), self.limit.accepted_ms + RAMP_MS
        is_rare = self._station.reading_ms > RAMP_MS
        is_unread = is_rare and self.charge and self.limit.accepted_a and latest_ms < followed_ms
        return min(latest_ms + self._reading_wait_ms(), followed_ms if is_unread else math.inf)

    def _reading_wait_ms(self) -> float:
        """How long to wait for a meter reading before asking the charger for one."""
        reading_ms = max(ASK_MS, self._station.reading_ms)
        if self.state.charges.open is None:  # a reading would reveal a transaction whose start was missed
            return 3 * reading_ms if self.status in (*IN_USE, "Occupied") else math.inf
        if self.charge and (self.limit.is_lowering or self._is_testing):
            return ASK_MS
        return (
            reading_ms * (1 if self._reads_only_on_request else 2)
            if self.charge and self.limit.state.amps
            else math.inf
        )

    def _wanted_limit(self, charge: Charge, now_ms: int) -> Wish | None:
        agent, station, test = self.agent, self._station, self.agent.test
        granted_w, ends_ms, lease_ms = agent.granted_w, agent.lease.ends_ms, agent.lease_ms or station.lease_ms
        if agent.charge is not charge or not agent.needs_energy:  # lowering the limit needs no grant
            granted_w, ends_ms = (0, now_ms + lease_ms) if self.limit.state.amps else (None, None)
        if granted_w is None or ends_ms is None:
            return None
        amps, safe_a, is_once = self._amps(granted_w), self._safe_a(), False
        if test and test.is_running and test.most_a is not None:
            amps, safe_a, is_once = min(amps, test.most_a), min(safe_a, test.most_a), test.lease_ms is not None
            ends_ms = min(ends_ms, now_ms + (test.lease_ms or lease_ms))
        return Wish(
            transaction=charge.transaction,
            amps=amps,
            safe_a=safe_a,
            phases=len(charge.terminals or station.config.phases),
            ends_ms=ends_ms,
            lease_ms=lease_ms,
            is_once=is_once and (self.limit.accepted_a or 0) <= amps,
        )

    def _estimate_energy(self, now_ms: int) -> int | None:
        """Count energy as power times time until the charger's register shows a rise. Returns the present draw."""
        draw_w, charge = self._draw_w(now_ms), self.charge
        if charge and not (charge.counted or charge.is_restored) and self.status == "Charging":
            power_w = self._watts(self.limit.state.amps) if draw_w is None else draw_w
            charge.delivered_wh += power_w * (now_ms - self._stepped_ms) * self._station.speed / MS_PER_HOUR
        self._stepped_ms = now_ms
        return draw_w

    def _status_fault(self, now_ms: int) -> str:
        if self.error or self._station.error:
            return "The charger reports a fault. Check its display"
        is_paused = self.status == "SuspendedEVSE" and self.charge and self.limit.accepted_a
        if is_paused and now_ms - max(self._status_ms, self.limit.offered_ms) >= RESUME_MS:
            return "Charging has not resumed after a pause. Plug the car in again, and set safe_a if this recurs"
        return ""

    def _run_test(self, now_ms: int) -> None:
        test, station, limit = self.agent.test, self._station, self.limit
        if not (test and test.is_running):
            return
        problem = "" if self.charge else "No car is charging. Plug a car in, and show a card if the charger needs one."
        if station.is_offline(now_ms):
            problem = "The charger is not connected."
        if not test.findings and limit.state.disobeys == "ignores":  # a new test clears the earlier verdict
            limit.state.disobeys = ""
        test.step(
            View(
                now_ms=now_ms,
                problem=problem,
                granted_a=self._amps(self.agent.lease.mode_w),
                min_a=station.config.min_a,
                safe_a=self._safe_a(),
                accepted_a=limit.accepted_a,
                refusal=station.default_answer or limit.refusal * (limit.state.disobeys == "refuses"),
                measured_a=self._meter.amps if now_ms - self._meter.read_ms < IGNORED_MS else None,
                read_ms=self._meter.read_ms,
                unit=station.style.unit,
                profile=station.style.profile,
            )
        )

    def _change_terminals(self, charge: Charge, terminals: tuple[int, ...], now_ms: int) -> None:
        amps, charge.terminals = self._amps(self.agent.lease.mode_w), terminals
        self.agent.lease.mode_w = self._watts(amps) if terminals else 0  # more phases need a new grant
        self.restate(now_ms)
        self.step(now_ms)  # report now, so that a grant in flight is not applied to the new phases

    def _draw_w(self, now_ms: int) -> int | None:
        """The draw as measured current times the site's nominal volts, the unit in which fuse capacity is reserved."""
        if self.state.charges.open is None or not self.state.is_plugged:
            return 0 if self._meter.read_ms > -math.inf else None
        if now_ms - self._meter.read_ms > 4 * self._station.reading_ms + ASK_MS:
            return None if self.limit.state.amps or self._meter.read_ms == -math.inf else 0
        draw_w, limit_w = self._meter.sum_a * self._station.watts_per_a, self._watts(self.limit.state.amps)
        return round(min(draw_w, limit_w) if draw_w <= 1.05 * limit_w + 100 else draw_w)  # within a meter's error

    def _terminals(self) -> tuple[int, ...]:
        charge = self.state.charges.open
        return charge.terminals if charge and self.state.is_plugged else ()

    def _safe_a(self) -> int:
        return self._station.config.safe_a if self.agent.safe_w else 0

    def _watts(self, amps: float) -> int:
        return self._station.watts(amps, len(self._terminals()))

    def _amps(self, mode_w: int) -> int:
        fitting = bisect_right(self._steps_a, mode_w, key=self._watts)
        return self._steps_a[fitting - 1] if fitting else 0

    def _modes_w(self) -> list[int]:
        return [self._watts(amps) for amps in self._steps_a]
