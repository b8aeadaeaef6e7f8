"""What a simulated charger does by itself: transactions, limits, faults and reboots, and the calls that report them."""

import math
import random
from collections.abc import Callable
from datetime import datetime

from sim_devices.chargers.messages import Messages, Payload, connector_status
from sim_devices.chargers.mischief import Mischievous
from sim_devices.chargers.outlet import LEAST_A, Outlet, Transaction
from sim_devices.chargers.profiles import Profiles
from sim_devices.chargers.settings import Settings
from sim_devices.chargers.traits import ChargerTraits
from sim_devices.chargers.uplink import Outgoing, Uplink
from sim_devices.physics.car import Car

OWN_TAG = "free"  # of a charge that the charger starts by itself
ZERO_MS = 5000  # how long a charger that cannot pause bears a limit of 0 A
PREPARING_MS = 1000  # with the quirk `preparing_times_out`
CONNECTION_MS = 120_000  # with the quirk `drops_connection`
ALIGNED_MS = 60_000  # between clock-aligned readings


class Station:
    def __init__(self, traits: ChargerTraits, date_s: Callable[[int], float], now_ms: int) -> None:
        self.traits, self.profiles, self.settings = traits, Profiles(traits), Settings(traits)
        self.outlets = [Outlet(number, 1e6 * number, volts=traits.volts) for number in range(1, traits.connectors + 1)]
        self.body = Outlet(0, told="Available")  # the charger as a whole, which 1.6 calls connector 0
        self._rng = random.Random(traits.seed)
        self.mischief = Mischievous(traits.mischief, traits.version, self._rng) if traits.mischief else None
        self.messages, self.uplink = Messages(traits, self.settings), Uplink(traits, self.mischief, now_ms)
        self.ahead_s, self.reboots, self.now_ms = traits.clock_ahead_s, 0, now_ms
        self.resets_when_idle = False
        self._date_s, self._is_v16 = date_s, traits.version == "1.6"
        self._is_booted = self._is_unlimited = False
        self._sends_readings = not traits.quirks & {"triggered_readings", "no_readings"}
        self._aligned_ms = now_ms + ALIGNED_MS if traits.quirks & {"session_readings", "aligned_on_zero"} else math.inf
        self.connections = 0  # since the boot
        for outlet in self.outlets:
            outlet.shows_car = "stays_preparing" in traits.quirks
        self._cards: dict[str, Outlet] = {}  # that wait for the bridge's verdict

    @property
    def now_s(self) -> float:
        return self._date_s(self.now_ms) + self.ahead_s

    @property
    def draw_w(self) -> float:
        return sum(outlet.car.draw_w for outlet in self.outlets if outlet.car)

    def plug_in(self, car: Car, phases: int = 3, tag: str = "", number: int = 1, plug: int = 1) -> None:
        """`plug` is the connector of the EVSE `number`, for a charger with the quirk `two_plugs`."""
        outlet, quirks = self.outlets[number - 1], self.traits.quirks
        outlet.car, outlet.car_phases = car, min(3 if "dc" in quirks else phases, self.traits.phases)
        outlet.is_stuck = outlet.is_finished = outlet.has_paused = outlet.ignores_limit = False
        outlet.plug, outlet.remote_starts = plug, 0
        self._report_status(outlet)
        waits = not tag and "needs_remote_start" in quirks
        if "free_charging" in quirks:
            outlet.is_free_charging = True
            self.review_limits()
        elif self.can_start(outlet) and not (waits and self._is_v16):
            self.start(outlet, "" if waits else tag or OWN_TAG)
        elif "preparing_times_out" in quirks:
            outlet.gives_up_ms = self.now_ms + PREPARING_MS

    def unplug(self, number: int = 1) -> None:
        outlet = self.outlets[number - 1]
        outlet.car, outlet.is_free_charging = None, False
        self.stop(outlet, "")

    def present_card(self, tag: str, number: int = 1) -> None:
        """The charger asks the bridge about the card, and starts a charge if the card is accepted."""
        self._cards[tag] = self.outlets[number - 1]
        self.uplink.tell(self.messages.authorize(tag))

    def state_needs(self, energy_wh: int, hours: float, number: int = 1) -> None:
        """Report the car's energy need and departure time, as a car does over ISO 15118."""
        outlet = self.outlets[number - 1]
        if outlet.transaction:
            self.uplink.enqueue(self.messages.needs(outlet, energy_wh, self.now_s + hours * 3600), outlet.transaction)

    def fault(self, error: str = "GroundFailure", number: int = 1, info: str = "", *, is_warning: bool = False) -> None:
        """Report an error code of 1.6. Number 0 is the whole charger. Unlike a warning, a fault cuts the power."""
        outlet = self.outlets[number - 1] if number else self.body
        outlet.error, outlet.error_info, outlet.is_faulted = error, info, bool(error) and not is_warning
        is_cut = outlet.is_faulted and (number or "charges_when_faulted" not in self.traits.quirks)
        self.profiles.has_had_fault |= outlet.is_faulted
        for each in [outlet] if number else self.outlets:
            if not (number or self._is_v16):  # 2.0.1 has no status for the whole charger
                each.is_faulted = bool(is_cut)
            if is_cut:
                each.open_contactor()
        if self._is_v16:
            outlet.told = ""
        else:
            self.uplink.tell(self.messages.problem(outlet, self.now_s))
        self.review_limits()
        self.report_statuses()

    def clear_fault(self, number: int = 1) -> None:
        self.fault("", number)

    def connect(self) -> None:
        uplink, quirks = self.uplink, self.traits.quirks
        uplink.disconnect()
        uplink.is_online, self.connections = True, self.connections + 1
        if quirks & {"late_boot", "boots_on_reconnect"}:
            self._is_booted = False
            self._forget_told()
        if not self._is_booted and quirks & {"late_boot", "deaf_until_booted"}:
            uplink.silent_until_ms = self.now_ms + self.traits.boot_delay_ms
        if not self._is_booted and "no_boot" not in quirks:
            uplink.tell(self.messages.boot())
        if "drops_connection" in quirks:
            uplink.hangs_up_ms = self.now_ms + CONNECTION_MS
        for outlet in self.outlets if "no_status_on_connect" in quirks else ():
            outlet.told = outlet.status
        self.report_statuses()

    def disconnect(self) -> None:
        if "unlimited_on_disconnect" in self.traits.quirks:
            for outlet in self.outlets:
                outlet.ignores_limit = bool(outlet.transaction)
            self.review_limits()
        self.uplink.disconnect()

    def reboot(self) -> None:
        """Restart the charger, as after a power cut. Transactions and profiles survive, as they are kept in flash."""
        self._is_unlimited = "unlimited_after_offline_reboot" in self.traits.quirks
        self._is_booted = self.profiles.has_had_fault = self.resets_when_idle = False
        self.uplink.wants_to_hang_up, self.reboots = self.uplink.is_online, self.reboots + 1
        self.connections = 0
        for outlet in self.outlets:
            outlet.is_finished = False
        self._forget_told()
        self.review_limits()

    def reset(self, reason: str) -> None:
        """End the transactions, and reboot. A charge that the charger had started by itself is started again."""
        own = [outlet for outlet in self.outlets if outlet.transaction and outlet.transaction.tag == OWN_TAG]
        self.resets_when_idle, self.uplink.wants_to_hang_up = False, self.uplink.is_online
        for outlet in self.outlets:
            self.stop(outlet, reason)
        self.reboot()
        for outlet in filter(self.can_start, own):
            self.start(outlet, OWN_TAG)

    def can_start(self, outlet: Outlet) -> bool:
        if outlet.car is None or outlet.is_free_charging or (outlet.transaction and outlet.transaction.tag):
            return False
        return self._is_usable(outlet) and not (outlet.is_finished and "stuck_in_finishing" in self.traits.quirks)

    def start(self, outlet: Outlet, tag: str) -> None:
        self.review_limits()
        outlet.gives_up_ms = math.inf
        if transaction := outlet.transaction:
            transaction.tag, transaction.tag_repeats = tag, 2
            self.uplink.enqueue(self.messages.event("Updated", outlet, transaction, self.now_s), transaction)
            return
        if "register_restarts" in self.traits.quirks:
            outlet.cleared_wh, outlet.register_wh = outlet.cleared_wh + int(outlet.register_wh), 0
        outlet.transaction = transaction = Transaction(tag, self.now_s, start_wh=outlet.register_wh)
        outlet.read_ms, outlet.is_finished = self.now_ms, False
        if not self._is_v16:
            transaction.id = f"t{int(self.now_s)}-{next(self.uplink.ids)}"
        call = self.messages.start(outlet, transaction, self.now_s)
        if "no_start_message" not in self.traits.quirks:
            self.uplink.enqueue(call, transaction)
        elif self._is_v16:
            transaction.id = -1

    def stop(self, outlet: Outlet, reason: str) -> None:
        """End the outlet's transaction, if it has one. `reason` is as 1.6 names it, and empty if the car has left."""
        transaction, outlet.transaction, outlet.gives_up_ms = outlet.transaction, None, math.inf
        self.profiles.clear("TxProfile", outlet.number)
        self.review_limits()
        if transaction:
            outlet.is_finished = True
            outlet.open_contactor()
            self.uplink.enqueue(self.messages.stop(outlet, transaction, self.now_s, reason), transaction)
            if "reading_after_stop" in self.traits.quirks and self._is_v16:
                self.uplink.enqueue(self.messages.reading(outlet, transaction, self.now_s), transaction)
        self._report_status(outlet)
        if self.resets_when_idle and not any(each.transaction for each in self.outlets):
            self.reboot()

    def due_ms(self) -> float:
        """When `step` next has work, unless a frame comes first."""
        due_ms = min(self.uplink.due_ms(self.now_ms), self._aligned_ms)
        for outlet in self.outlets:
            if outlet.transaction or outlet.is_free_charging:
                reading_ms = outlet.read_ms + self.settings.reading_ms if self._sends_readings else math.inf
                due_ms = min(due_ms, outlet.limit_ends_ms, reading_ms)
            if outlet.car:
                limit_w = outlet.offered_a * outlet.volts * outlet.car_phases
                due_ms = min(due_ms, outlet.gives_up_ms, outlet.car.due_ms(limit_w, self.now_ms))
        return due_ms

    def step(self, now_ms: int) -> None:
        step_ms, self.now_ms = now_ms - self.now_ms, now_ms
        for outlet in self.outlets:
            was_drawing = bool(outlet.offered_a)
            outlet.run(self._limit_a(outlet), now_ms, step_ms, self.traits.speed)
            if was_drawing and not outlet.offered_a:
                outlet.has_paused, outlet.is_stuck = True, "no_resume" in self.traits.quirks
            if now_ms >= outlet.gives_up_ms:
                outlet.is_finished = True
                self.stop(outlet, "Other")
            self._report_status(outlet)
            if now_ms - outlet.read_ms >= self.settings.reading_ms and self._sends_readings:
                self._send_reading(outlet)
        if now_ms >= self._aligned_ms:
            self._send_aligned_readings()
        self.uplink.step(now_ms)

    def review_limits(self) -> None:
        """Profiles, a transaction or the clock have changed, so the next step works out each limit anew."""
        for outlet in self.outlets:
            outlet.limit_ends_ms = self.now_ms

    def report_statuses(self) -> None:
        for outlet in [self.body] * self._is_v16 + self.outlets:
            self._report_status(outlet)

    def take_answer(self, call: Outgoing, answer: Payload) -> None:
        if "currentTime" in answer and "own_clock" not in self.traits.quirks:
            ahead_s = datetime.fromisoformat(answer["currentTime"]).timestamp() - self._date_s(self.now_ms)
            if ahead_s != self.ahead_s:
                self.ahead_s = ahead_s
                self.review_limits()
        verdict = answer.get("idTagInfo") or answer.get("idTokenInfo")
        is_refused = verdict and verdict["status"] != "Accepted"
        if call.action == "BootNotification":
            self._is_booted, self._is_unlimited, self.uplink.heartbeat_ms = True, False, 1000 * answer["interval"]
            self.review_limits()
        elif call.action == "Authorize":
            tag = call.payload.get("idTag") or call.payload["idToken"]["idToken"]
            if (outlet := self._cards.pop(tag, None)) and not is_refused and self.can_start(outlet):
                self.start(outlet, tag)
        elif transaction := call.transaction:
            transaction.id = answer.get("transactionId", transaction.id)
            if is_refused:
                transaction.is_refused = True
                self.review_limits()

    def _is_usable(self, outlet: Outlet) -> bool:
        is_down = self.body.is_faulted and "charges_when_faulted" not in self.traits.quirks
        return not (outlet.is_faulted or is_down) and bool(outlet.is_operative or outlet.transaction)

    def _limit_a(self, outlet: Outlet) -> float:
        transaction = outlet.transaction
        if not (outlet.is_free_charging or (transaction and transaction.tag and not transaction.is_refused)):
            outlet.limit_a, outlet.limit_ends_ms, outlet.delay_ends_ms = 0, math.inf, None
        elif self.now_ms >= outlet.limit_ends_ms:
            self._work_out_limit(outlet)
        return outlet.limit_a

    def _work_out_limit(self, outlet: Outlet) -> None:
        transaction = outlet.transaction
        sharers = sum(bool(each.transaction or each.is_free_charging) for each in self.outlets)
        started_s = transaction.started_s if transaction else None
        limit_a, lasts_s = self.profiles.limit_a(outlet.number, started_s, self.now_s, sharers)
        if outlet.has_paused and limit_a >= LEAST_A:
            outlet.has_paused = False
            outlet.ignores_limit |= "unlimited_on_resume" in self.traits.quirks
        is_unlimited = self._is_unlimited or outlet.ignores_limit
        outlet.limit_a = (self.traits.max_a if is_unlimited else limit_a) * self._is_usable(outlet)
        outlet.limit_ends_ms = self.now_ms + 1000 * lasts_s - 1
        if "stops_at_zero" in self.traits.quirks and transaction:
            is_zero = outlet.limit_a < LEAST_A
            outlet.gives_up_ms = min(outlet.gives_up_ms, self.now_ms + ZERO_MS) if is_zero else math.inf
        if self.traits.start_delay_s:
            self._delay_start(outlet)

    def _delay_start(self, outlet: Outlet) -> None:
        if outlet.limit_a < LEAST_A:
            outlet.delay_ends_ms = None
            return
        if outlet.delay_ends_ms is None:
            outlet.delay_ends_ms = self.now_ms + self._rng.uniform(500, 1000) * self.traits.start_delay_s
        if self.now_ms < outlet.delay_ends_ms:
            outlet.limit_a, outlet.limit_ends_ms = 0, min(outlet.limit_ends_ms, outlet.delay_ends_ms)

    def _send_reading(self, outlet: Outlet) -> None:
        if outlet.transaction:
            outlet.read_ms = self.now_ms
            self.uplink.enqueue(self.messages.reading(outlet, outlet.transaction, self.now_s), outlet.transaction)
        elif outlet.is_free_charging:
            outlet.read_ms = self.now_ms
            self.uplink.tell(self.messages.reading(outlet, None, self.now_s))

    def _send_aligned_readings(self) -> None:
        self._aligned_ms, self.body.register_wh = self.now_ms + ALIGNED_MS, sum(o.register_wh for o in self.outlets)
        for outlet in [self.body] if "aligned_on_zero" in self.traits.quirks else self.outlets:
            self.uplink.tell(self.messages.reading(outlet, None, self.now_s, "Sample.Clock"))

    def _forget_told(self) -> None:
        for outlet in self.outlets:
            outlet.told = ""
        self.body.told = "" if self.body.error or not self.body.is_operative else "Available"

    def _report_status(self, outlet: Outlet) -> None:
        if (status := outlet.status) == outlet.told or not self.uplink.is_online or self.uplink.wants_to_hang_up:
            return
        before, outlet.told = outlet.told, status
        if self._is_v16 or connector_status(status) != connector_status(before):
            self.uplink.tell(*self.messages.statuses(outlet, self.now_s))
        elif transaction := outlet.transaction:
            self.uplink.enqueue(self.messages.event("Updated", outlet, transaction, self.now_s), transaction)
