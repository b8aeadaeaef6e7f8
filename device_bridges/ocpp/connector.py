"""One charger connector as a Gridhop device: a charge becomes a request, and each grant a charging profile.

The connector does not act on single messages. They go into its `Evidence` of what it is doing, and each step compares
that with its `Goal`. The `ProfileWriter`, the `Switch` and the `Inquiries` make calls for as long as a gap is left, and
the `condition` tells the site and the operator of a gap that does not close.
"""

from collections.abc import Callable

from msgspec import to_builtins

from aggregator_service.protocol.units import MS_PER_HOUR
from device_bridges.ocpp.calls import Exchange
from device_bridges.ocpp.charges import Charge
from device_bridges.ocpp.commissioning_view import run_test
from device_bridges.ocpp.condition import condition
from device_bridges.ocpp.connector_agent import ConnectorAgent, profile_of
from device_bridges.ocpp.connector_state import ConnectorState
from device_bridges.ocpp.continuity import SAVE_MS, Doubt
from device_bridges.ocpp.evidence import Evidence
from device_bridges.ocpp.goal import Goal, goal
from device_bridges.ocpp.inquiries import Inquiries
from device_bridges.ocpp.modes import Modes
from device_bridges.ocpp.operator_commands import OperatorCommands
from device_bridges.ocpp.profile_writer import ProfileWriter
from device_bridges.ocpp.readings import Reading
from device_bridges.ocpp.stall import Stall
from device_bridges.ocpp.station import Station
from device_bridges.ocpp.switch import Switch
from device_firmware.agent import DRAW_NEWS_W

BUSY_MS = 500


class Connector:
    def __init__(
        self, station: Station, number: int, state: ConnectorState, send: Callable[[str, bytes], None], now_ms: int
    ) -> None:
        self.station, self.number, self.state, self.due_ms = station, number, state, now_ms
        self.modes = modes = Modes(station, number, state)
        self.agent = agent = ConnectorAgent(profile_of(station, number), station.memory, send, now_ms)
        agent.safe_w, agent.patience_s = min(state.safe_w, agent.profile.safe_w), station.patience_ms / 1000
        agent.operator_command = OperatorCommands(self).carry_out
        self.evidence = evidence = Evidence(station, state, modes, now_ms)
        self.switch = Switch(station, number, state, evidence, modes, self.save)
        self.inquiries = Inquiries(station, number, state, evidence, now_ms)
        self.stall = Stall()  # of a car that is offered power
        self.crowding = Stall()  # of a car that can take only the full current, for which the site has no room
        self._writer = ProfileWriter(station, number, state, evidence, modes, self.save)
        self._goal: Goal | None = None
        self._saved_ms = self._stepped_ms = now_ms
        self._scheduled_ms = now_ms  # `due_ms` as the last step left it
        self._saved_settings = self._settings()
        if state.charges.hash_starts():
            self.save(now_ms)
        self.doubt: Doubt | None = None
        if charge := state.charges.open:
            self._take_over(charge, now_ms)

    @property
    def device(self) -> str:
        return self.agent.profile.device

    @property
    def charge(self) -> Charge | None:
        return self.state.asking

    @property
    def plugs(self) -> dict[int, str]:
        return self.evidence.statuses.plugs

    def set_stopped(self, is_stopped: bool, now_ms: int) -> None:
        """Hold the car at 0 A until it is resumed or leaves, or resume it. Raises ValueError without a car to stop."""
        if charge := self.state.charges.open:
            charge.cancelled = is_stopped
        elif is_stopped:
            raise ValueError("do: no car is charging")
        self.state.is_done = False
        self.save(now_ms)

    def set_in_service(self, is_in_service: bool, now_ms: int) -> None:
        self.state.is_out_of_service, self.state.is_returning = not is_in_service, is_in_service
        self.switch.service_changed(now_ms)
        self.save(now_ms)

    def save(self, now_ms: int, *, urgent: bool = True) -> None:
        self._saved_ms, self.due_ms = now_ms, now_ms
        self.station.memory.store.put("connector", self.agent.profile.device, self.state, urgent=urgent)

    def distrust_limit(self, now_ms: int) -> None:
        """Assume that a forgotten profile allows the full current, until it has expired or has been replaced."""
        limit, lease_ms = self.evidence.limit, max(self.state.limit.lease_ms, self.station.lease_ms)
        limit.forget()
        limit.allow(self.modes.top_a, lease_ms, now_ms + lease_ms)
        self.save(now_ms)

    def hear_status(self, plug: int, status: str, at_s: float, now_ms: int) -> None:
        statuses, before = self.evidence.statuses, self.evidence.statuses.name
        was_stale = statuses.is_stale
        self.evidence.hear_status(plug, status, at_s, now_ms, is_asked=self.inquiries.note_status(now_ms))
        if statuses.name != before or statuses.is_stale or was_stale or self.state.is_plugged:
            self.due_ms = now_ms

    def hear_reading(self, reading: Reading, at_s: float, now_ms: int) -> None:
        """Take in the current and power of a reading. The caller has already counted its energy."""
        evidence, charge, amps = self.evidence, self.state.charges.running, self.state.limit.amps
        self.inquiries.note_reading()
        terminals = evidence.hear_reading(reading, at_s, now_ms)
        draw_w, told_w = evidence.draw_w(now_ms), self.agent.draw_w
        is_news = draw_w is not None and (told_w is None or abs(draw_w - told_w) > DRAW_NEWS_W)
        if is_news or amps != self.state.limit.amps or evidence.limit.over_ms is not None:
            self.due_ms = now_ms
        if charge and terminals not in (None, self.modes.terminals) and not self.station.config.safe_a:
            self._change_terminals(charge, terminals or (), now_ms)

    def restate(self, now_ms: int) -> None:
        self.agent.restate(self.modes.all_w(), now_ms)
        self.save(now_ms)

    def judge(self, now_ms: int) -> None:
        if self.evidence.judge(now_ms):
            self.save(now_ms)

    def step(self, now_ms: int) -> None:
        """Compare the latest judgement with the goal, and report."""
        agent, state, charges = self.agent, self.state, self.state.charges
        draw_w = self._estimate_energy(now_ms)
        if charges.ended and charges.ended[0].id == agent.recorded:
            charges.drop_recorded()
            self.save(now_ms)
        agent.open_charge = charges.open
        agent.follow(state.asking, self.modes, now_ms)
        self.inquiries.is_testing = is_testing = run_test(self, now_ms)
        # The site must not learn from a test's draw, nor spread a draw over phases that do not carry it.
        if draw_w is None or is_testing or (self.evidence.meter.is_lopsided and not self.modes.terminals):
            agent.draw_w = None
        else:
            agent.measure(0, draw_w)
        self._review_goal(now_ms)
        self._report(now_ms)
        self._store_changes(now_ms)
        self._schedule(now_ms)

    def receive(self, topic: str, payload: bytes, now_ms: int, retained: bool) -> None:
        """Take in a message from the site or an operator. Most are grants of nothing, which need no step."""
        self.agent.receive(topic, payload, now_ms, retained)
        if self.due_ms == self._scheduled_ms > now_ms and self._is_at_rest(now_ms) and not self.agent.is_changed:
            self._schedule(now_ms)
        else:
            self.due_ms = now_ms

    def next_stop(self, now_ms: int) -> Exchange | None:
        return self.switch.next_stop(now_ms)

    def next_order(self, now_ms: int) -> Exchange | None:
        """The next call that brings the connector nearer to its goal, apart from a stop."""
        profile = self._goal and self._writer.next_profile(self._goal, now_ms)
        return profile or self.switch.next_start(now_ms) or self.switch.next_service_change(now_ms)

    def next_inquiry(self, now_ms: int) -> Exchange | None:
        needs_name = self.doubt is not None and not self.doubt.is_asked
        if self.doubt:
            self.doubt.is_asked = True
        return self.inquiries.next_call(now_ms, needs_name=needs_name)

    def _take_over(self, charge: Charge, now_ms: int) -> None:
        """Go on with a charge from the store."""
        charge.top_w = self.modes.full_w * self.station.speed
        if self.station.memory.is_restored:
            charge.is_restored = True
            self.distrust_limit(now_ms)
        if not charge.awaits_start:
            self.doubt = Doubt(charge, self.state.limit, self.station, self.modes.phases)
        self.agent.follow(self.state.asking, self.modes, now_ms)
        self.agent.waits_until_ms = now_ms + max(self.state.limit.lease_ms, self.station.lease_ms)

    def _review_goal(self, now_ms: int) -> None:
        self._goal = wanted = goal(self.station, self.state, self.agent, self.modes, now_ms)
        if wanted is None:
            return
        self.switch.review(wanted, now_ms)
        is_wanted = self.agent.needs_energy or self.switch.should_start
        is_offered = (wanted.amps > 0 or self.switch.should_start) and self.evidence.statuses.name != "Faulted"
        is_stuck = is_wanted and not self.evidence.may_be_served(now_ms)
        lacks_room = self.modes.is_switched and not wanted.allowed_a and self.agent.limit not in ("price", "peak")
        self.crowding.update(now_ms, is_stuck=is_stuck and lacks_room, is_offered=True)
        self.stall.update(now_ms, is_stuck=is_stuck, is_offered=is_offered)

    def _report(self, now_ms: int) -> None:
        agent, told, charges = self.agent, condition(self, now_ms), self.state.charges
        agent.state(
            told.in_force_w,
            lease_ms=self.station.lease_ms,
            phases=told.terminals,
            fixed_w=told.fixed_w,
            self_start_w=told.self_start_w,
            endless=told.is_endless,
            fault=told.fault,
            state=told.state,
            error=told.error,
            keeps_records=True,
            closed=charges.ended and to_builtins(charges.to_record(self.station.memory.clock.date_s(now_ms))),
        )
        agent.tick(now_ms)

    def _settings(self) -> tuple[object, ...]:
        return self.agent.safe_w, self.state.limit.disobeys, self.state.is_done

    def _store_changes(self, now_ms: int) -> None:
        agent, charge, settings = self.agent, self.state.charges.open, self._settings()
        is_news = agent.is_changed or settings != self._saved_settings
        if is_news or (
            charge and (self.state.limit.amps or charge.awaits_start) and now_ms - self._saved_ms >= SAVE_MS
        ):
            agent.is_changed, self.state.safe_w, self._saved_settings = False, agent.safe_w, settings
            self.save(now_ms, urgent=is_news)

    def _schedule(self, now_ms: int) -> None:
        due_ms: float = self.agent.due_ms(now_ms)
        if self._is_busy(now_ms):
            due_ms = min(due_ms, now_ms + BUSY_MS)
        elif self.state.limit.amps or self.agent.lease.mode_w:
            due_ms = min(due_ms, now_ms + max(BUSY_MS, self.agent.lease_ms // 15))
        if self.station.lost_ms is None:
            due_ms = min(due_ms, max(now_ms + BUSY_MS, self.inquiries.due_ms()))
        self.due_ms = self._scheduled_ms = round(due_ms)

    def _is_at_rest(self, now_ms: int) -> bool:
        """Whether the connector allows no current and is granted none, so that a grant changes nothing."""
        if self.state.limit.amps or self.agent.lease.mode_w or self.agent.profile.safe_w:
            return False
        is_known = self.state.charges.open is None or (self.evidence.limit.accepted_a == 0 and self._goal is not None)
        return is_known and not self._is_busy(now_ms)

    def _is_busy(self, now_ms: int) -> bool:
        """Whether a gap is open that needs the connector to be stepped every BUSY_MS."""
        evidence, limit, charges = self.evidence, self.evidence.limit, self.state.charges
        if charges.ended or self.station.is_unsettled(now_ms):
            return True
        if self.station.lost_ms is not None:
            return False
        if self.switch.is_busy or limit.is_lowering or limit.over_ms is not None or self.inquiries.is_testing:
            return True
        is_unexplained = self.state.is_plugged and not charges.running and evidence.is_recent(now_ms)
        is_retrying = now_ms < limit.retry.due_ms + BUSY_MS
        return is_unexplained or is_retrying or evidence.is_status_disputed

    def _estimate_energy(self, now_ms: int) -> int | None:
        """Count energy as power times time until the charger's register shows a rise. Returns the present draw."""
        draw_w, charge = self.evidence.draw_w(now_ms), self.state.asking
        is_uncounted = charge and not (charge.counted or charge.is_restored or charge.awaits_start)
        if charge and is_uncounted and self.evidence.statuses.name == "Charging":
            is_unread = self.evidence.meter.read_ms < self.evidence.statuses.changed_ms
            power_w = self.modes.watts(self.state.limit.amps) if draw_w is None or is_unread else draw_w
            charge.delivered_wh += power_w * (now_ms - self._stepped_ms) * self.station.speed / MS_PER_HOUR
        self._stepped_ms = now_ms
        return draw_w

    def _change_terminals(self, charge: Charge, terminals: tuple[int, ...], now_ms: int) -> None:
        amps, charge.terminals = self.modes.amps(self.agent.lease.mode_w), terminals
        self.agent.lease.mode_w = self.modes.watts(amps) if terminals else 0  # more phases need a new grant
        self.restate(now_ms)
        self.judge(now_ms)
        self.step(now_ms)  # report now, so that a grant in flight is not applied to the new phases
