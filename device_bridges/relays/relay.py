"""One relay as a Gridhop device, without I/O.

The relay's auto-off timer starts when a command arrives, which may be late. So the timer is set to a third of the
lease, and the rest of the lease covers the command's delay.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any

from msgspec import Struct, field
from msgspec.structs import replace

from aggregator_service.protocol.units import MS_PER_HOUR, milli_up
from aggregator_service.settings.relays import RelayConfig
from device_bridges.agent import BridgedAgent
from device_bridges.memory import Memory
from device_bridges.relays.driver import Command, Driver, Observation
from device_bridges.relays.load_meter import LoadMeter
from device_bridges.relays.shelly import Shelly
from device_bridges.relays.tasmota import Tasmota
from device_bridges.relays.trips import Trips, TripState
from device_firmware.profile import Profile
from device_firmware.request import Request

DRIVERS: Mapping[str, Callable[[RelayConfig], Driver]] = {"shelly": Shelly, "tasmota": Tasmota}
RETRY_MS = 2000
POLL_MS = 10_000
ABSENT_MS = 25_000
KEEP_OFF_MS = 600_000  # before a relay that ran without a timer is tried again
SAVE_MS = 30_000
STEP_MS = 500
ABSENT = "The relay does not answer. Check its power, network and topic"
STALE_TIMER = "The relay does not restart its timer on a renewal, so it keeps switching off. Update its firmware"


class RelayState(Struct, omit_defaults=True):
    may_be_on: bool = False
    is_untimed: bool = False  # the relay was last seen on, with no timer to switch it off
    request: dict[str, Any] | None = None
    saved_s: float = 0
    trips: TripState = field(default_factory=TripState)


class RelayAgent(BridgedAgent):
    """Adds the command `resume`, which ends the pause after a fault."""

    is_resumed = False

    def _carry_out(self, command: dict[str, Any], now_ms: int) -> dict[str, Any]:
        if command.get("do") != "resume":
            return super()._carry_out(command, now_ms)
        self.is_resumed = True
        return {}


class Relay:
    def __init__(
        self,
        config: RelayConfig,
        speed: int,
        memory: Memory,
        state: RelayState,
        send: Callable[[str, bytes], None],
        now_ms: int,
    ) -> None:
        self.config, self.driver, self.due_ms = config, DRIVERS[config.kind](config), now_ms
        self.outbox: list[Command] = []
        self._memory, self._state, self._mode_w = memory, state, milli_up(config.kw)
        traits = {
            "device": config.id,
            "site": config.site,
            "name": config.name,
            "kind": "relay",
            "metered": True,
            "speed": speed,
            "settle_ms": 2000,
            "min_on_ms": round(config.min_on_seconds * 1000),
            "min_off_ms": round(config.min_off_seconds * 1000),
            "defaults": {"modes_w": [self._mode_w], "energy_wh": self._mode_w, "due_ms": 8 * MS_PER_HOUR},
        }
        self.agent = RelayAgent(Profile(traits), memory, send, now_ms)
        if state.request:
            request = Request(state.request | {"modes_w": [self._mode_w]})
            request.due_ms -= round(max(0, memory.clock.date_s(now_ms) - state.saved_s) * 1000 * speed)
            self.agent.start(request, now_ms)
        self._lease_ms = round(config.lease_seconds * 1000)
        self._on_until_ms: float = now_ms + self._lease_ms
        self._is_on = self._is_on_confirmed = False  # confirmed: seen on since the last command to switch on
        self._timer_s = self._prepared_s = 0.0
        self._timer_id: object = None
        self._bad_timer_count = 0  # renewals in a row whose timer was not read back as asked
        self._is_seen_off = False  # by the relay's latest word since the last command to switch on
        self._stays_on_ms = -math.inf  # until then, the relay's timer is no reason for it to be off
        self._meter, self._trips = LoadMeter(self._mode_w, speed, now_ms), Trips(state.trips)
        self._saved_trips = replace(state.trips)
        self._fault = ""
        self._heard_ms = self._on_ms = self._saved_ms = now_ms
        self._renewed_ms = self._commanded_ms = self._kept_off_until_ms = -math.inf
        self._revision = self.agent.revision

    def hear(self, topic: str, payload: bytes, now_ms: int) -> None:
        if (seen := self.driver.read(topic, payload)) is None:
            return
        self._heard_ms = self.due_ms = now_ms
        if seen.has_restarted:
            self._prepared_s, self._commanded_ms = 0, -math.inf
        if seen.error is not None:
            self._trips.hear_error(seen.error, self._memory.clock.date_s(now_ms))
        if seen.is_on is not None:
            self._see_switch(is_on=seen.is_on, now_ms=now_ms)
        if seen.timer_s is not None:
            self._check_timer(seen, now_ms)
        self._fault = seen.warning or self._fault
        self._meter.hear(seen, now_ms)

    def step(self, now_ms: int) -> None:
        agent, state = self.agent, self._state
        is_absent = now_ms - self._heard_ms >= ABSENT_MS
        if agent.is_resumed:
            self._resume()
        if now_ms >= self._on_until_ms:
            state.may_be_on = False
            if is_absent and not state.is_untimed:  # the timer has switched the relay off, whatever it last reported
                self._is_on = False
                self._meter.switched(is_on=False, now_ms=now_ms)
        if self._is_on and not is_absent:
            self._trips.stayed_on(now_ms - self._on_ms)
        agent.measure(self._meter.take_wh(now_ms), self._meter.draw_w or 0)
        agent.draw_w = self._meter.draw_w
        in_force_w = self._mode_w * (state.may_be_on or self._is_on or state.is_untimed)
        fault = ABSENT if is_absent else self._trips.fault(self.config.id) or self._fault
        fixed_w = in_force_w if is_absent or self._is_kept_off(now_ms) else None
        agent.state(in_force_w, lease_ms=self._lease_ms, fixed_w=fixed_w, endless=state.is_untimed, fault=fault)
        agent.tick(now_ms)
        self._switch(now_ms)
        is_news = agent.revision != self._revision or state.trips != self._saved_trips
        if is_news or (agent.needs_energy and now_ms - self._saved_ms >= SAVE_MS):
            self._save(now_ms, urgent=is_news)
        self.due_ms = min(agent.due_ms(now_ms), now_ms + STEP_MS)

    def _see_switch(self, *, is_on: bool, now_ms: int) -> None:
        self._on_ms = self._on_ms if self._is_on else now_ms
        self._is_on, self._is_on_confirmed, self._is_seen_off = is_on, self._is_on_confirmed or is_on, not is_on
        self._meter.switched(is_on=is_on, now_ms=now_ms)
        if not is_on:
            may_be_on = self._state.may_be_on and not self._is_on_confirmed
            self._set_flags(may_be_on=may_be_on, is_untimed=False, now_ms=now_ms)

    def _is_kept_off(self, now_ms: int) -> bool:
        return now_ms < self._kept_off_until_ms or self._trips.keeps_off(self._memory.clock.date_s(now_ms))

    def _resume(self) -> None:
        self.agent.is_resumed = False
        self._trips.clear()
        self._fault, self._kept_off_until_ms, self._bad_timer_count = "", -math.inf, 0

    def _switch(self, now_ms: int) -> None:
        agent, since_ms = self.agent, now_ms - self._commanded_ms
        lease_ms = agent.lease_ms or self._lease_ms
        timer_s, left_ms = max(1, lease_ms // 3000), (agent.lease.ends_ms or now_ms) - now_ms
        if since_ms < min(RETRY_MS, timer_s * 250):
            return
        commands = self._prepare(timer_s, now_ms)
        self._notice_drop(now_ms)
        if (
            agent.granted_w
            and self._prepared_s == timer_s
            and left_ms >= 0.6 * lease_ms
            and not self._is_kept_off(now_ms)
        ):
            if not self._is_on or now_ms - self._renewed_ms >= timer_s * 1000 / 3:
                commands += self._switch_on(timer_s, left_ms, now_ms)
        elif self._must_switch_off(now_ms):
            self._stays_on_ms = -math.inf
            commands += self.driver.switch_off()
        if commands or since_ms >= POLL_MS:
            self._commanded_ms = now_ms
            self.outbox += commands or self.driver.poll()

    def _prepare(self, timer_s: int, now_ms: int) -> list[Command]:
        if self._prepared_s == timer_s:
            return []
        self._timer_s, self._prepared_s = timer_s, 0 if self.driver.keeps_timer else timer_s
        is_due = now_ms - self._commanded_ms >= POLL_MS or now_ms - self._heard_ms < POLL_MS
        return self.driver.prepare(timer_s) if is_due else []

    def _notice_drop(self, now_ms: int) -> None:
        if self._is_seen_off and now_ms < self._stays_on_ms and self._fault != STALE_TIMER:
            self._stays_on_ms = -math.inf
            if not self._is_kept_off(now_ms):
                self._trips.dropped(self._memory.clock.date_s(now_ms), now_ms)

    def _switch_on(self, timer_s: int, left_ms: int, now_ms: int) -> list[Command]:
        self._on_until_ms, self._renewed_ms, self._stays_on_ms = now_ms + left_ms, now_ms, now_ms + timer_s * 600
        self._is_on_confirmed = self._is_seen_off = False
        self._trips.switched_on()
        self._set_flags(may_be_on=True, is_untimed=self._state.is_untimed, now_ms=now_ms)
        return self.driver.switch_on(timer_s)

    def _must_switch_off(self, now_ms: int) -> bool:
        agent, state = self.agent, self._state
        is_on_without_lease = self._is_on and not state.may_be_on
        has_lost_timer = state.is_untimed and self.driver.keeps_timer
        is_unwanted = agent.granted_w == 0 or not agent.needs_energy or self._is_kept_off(now_ms)
        may_be_on = self._is_on or (state.may_be_on and self._commanded_ms == self._renewed_ms)
        return may_be_on and (is_unwanted or is_on_without_lease or has_lost_timer)

    def _check_timer(self, seen: Observation, now_ms: int) -> None:
        is_timed = 0 < (seen.timer_s or 0) <= self._timer_s + 0.5
        if self.driver.keeps_timer:
            self._prepared_s = self._timer_s * is_timed
        self._set_flags(may_be_on=self._state.may_be_on, is_untimed=self._is_on and not is_timed, now_ms=now_ms)
        if self._commanded_ms != self._renewed_ms and not self.driver.keeps_timer:  # not the answer to a renewal
            return
        self._bad_timer_count = 0 if is_timed else self._bad_timer_count + 1
        if self._bad_timer_count >= 2:
            self._fault, self._kept_off_until_ms = (
                "The relay runs without its timer, so it is kept off. Update its firmware",
                now_ms + KEEP_OFF_MS,
            )
        elif is_timed:
            is_stale = seen.timer_id is not None and seen.timer_id == self._timer_id
            self._fault = STALE_TIMER if is_stale else ""
        self._timer_id = seen.timer_id

    def _set_flags(self, *, may_be_on: bool, is_untimed: bool, now_ms: int) -> None:
        state = self._state
        is_raise = may_be_on > state.may_be_on or is_untimed > state.is_untimed
        if (may_be_on, is_untimed) != (state.may_be_on, state.is_untimed):
            state.may_be_on, state.is_untimed = may_be_on, is_untimed
            self._save(now_ms, urgent=is_raise)

    def _save(self, now_ms: int, *, urgent: bool) -> None:
        request, self._saved_ms, self._revision = self.agent.request, now_ms, self.agent.revision
        self._state.request, self._state.saved_s = (
            request.as_dict() if request else None,
            self._memory.clock.date_s(now_ms),
        )
        self._saved_trips = replace(self._state.trips)
        self._memory.store.put("relay", self.config.id, self._state, urgent=urgent)
