"""The charger test behind `gridhop bridge test`: a limit, a pause, a lease expiry and, if asked for, a power cut.

The test never allows more current than the site has granted. However it ends, its own limits end with it.
"""

import math
from collections.abc import Generator
from typing import Any

from msgspec import Struct

from aggregator_service.protocol.messages import Finding
from aggregator_service.protocol.units import MS_PER_HOUR
from device_bridges.ocpp.limit import is_within
from device_firmware import fields

START_MS = 90_000  # for a car to start drawing
SLOW_MS = 40_000  # for a car to slow down, and a reading to show it
TEST_LEASE_MS = 40_000
EXPIRED_MS = 20_000  # for the current to fall after the lease; the bridge would soon stop the car for ignoring limits
NOTICED_DELAY_MS = 30_000  # a charger that withholds an accepted current for this long is delaying it
LONGEST_DELAY_MS = 630_000  # a randomised delay is usually up to ten minutes
POWER_CUT_MS = 300_000  # for someone to cut the charger's power, and for the charger to boot
KEPT_OUT_MS = 60_000  # how long the rebooted charger is left without a server
INTERRUPTED = "The test was interrupted. The charger has its usual limit again."


class View(Struct, frozen=True, kw_only=True):
    """What the test can see of the connector."""

    now_ms: int
    problem: str  # why no test can be made
    granted_a: int
    min_a: int
    safe_a: int
    max_a: int
    accepted_a: int | None
    refusal: str  # the charger's answer, if it has refused a profile
    measured_a: float | None
    read_ms: float
    is_withheld: bool  # the charger says that it offers the car no current
    is_overruled: bool  # the bridge has given up on limits, so a fall in current may be due to its stop
    register_wh: float | None
    register_ms: float  # when the register was heard
    watts_per_a: float  # on the car's phases together
    boots: int
    unit: str
    profile: str


Steps = Generator[None, View, View]


class Commissioning:
    def __init__(self, name: str, *, tries_power_cut: bool = False) -> None:
        self.name = name
        self.findings: list[Finding] = []
        self.prompt = ""
        self.is_running = True
        self.most_a: int | None = None  # the test's own current limit, which applies when the grant is higher
        self.lease_ms: int | None = None  # set while a profile is left to expire: that profile's lease
        self.awaits_power_cut = False  # the charger may lose its limit, so its full current must be set aside
        self._is_over = False  # only the car's return to charging is still awaited
        self.wants_restart = False  # the car has not woken from the test's pause, and a new transaction may wake it
        self.recovered_ms = -math.inf  # until then, the car may still be slow from the test's own limit
        self.abandoned_ms = math.inf  # when the test ends, unless its caller asks again
        self._tries_power_cut, self._has_drawn = tries_power_cut, False
        self._dialled_ms = math.inf
        self._script = self._run()
        next(self._script)

    def step(self, view: View) -> None:
        if self.most_a is not None:
            self.recovered_ms = view.now_ms + SLOW_MS
        if view.now_ms >= self.abandoned_ms:
            self.end(INTERRUPTED)
        elif view.problem and not (self.awaits_power_cut or self._is_over):
            self.end(view.problem)
        else:
            try:
                self._script.send(view)
            except StopIteration:
                self.end()

    def end(self, why: str = "") -> None:
        if why and self.is_running:
            self._add_finding("car", None, why)
        self._lift_limits()
        self.is_running = False

    def keeps_out(self, now_ms: int) -> bool:
        """Whether the charger, which has just dialled in, is to find no server."""
        if not self.awaits_power_cut:
            return False
        self._dialled_ms = min(self._dialled_ms, now_ms)
        return now_ms < self._dialled_ms + KEPT_OUT_MS

    def _lift_limits(self) -> None:
        self.most_a, self.lease_ms, self.awaits_power_cut, self.prompt = None, None, False, ""

    def _run(self) -> Generator[None, View, None]:
        view = yield
        view = yield from self._test_limits(view)
        if self._tries_power_cut and self.findings[-1].step == "expiry":
            view = yield from self._test_power_cut(view)
        self._lift_limits()
        self._is_over = True
        if self._has_drawn:
            yield from self._leave_charging(view)

    def _leave_charging(self, view: View) -> Steps:
        if (self.findings[-1].step, self.findings[-1].holds) != ("resume", False):
            view = yield from self._wait_for_draw(view)
        if view.granted_a and not _draws(view):
            self.wants_restart = view.is_withheld
            view = yield from self._wait_for_draw(view)
            if not _draws(view):
                self._add_finding("car", False, "The car is not charging again yet. Unplug it, and plug it in again.")
        return view

    def _test_limits(self, view: View) -> Steps:
        view = yield from self._wait_for_draw(view)
        if view.refusal:
            self._add_finding("limit", False, _refusal_text(view))
            return view
        if not _draws(view):
            self._add_finding("car", None, _no_draw_text(view))
            return view
        before_a, low_a, self._has_drawn = view.measured_a or 0, max(view.min_a, view.safe_a), True
        self._add_finding(
            "car", True, f"The car draws {before_a:.1f} A of the {view.granted_a} A that the site grants."
        )
        self.most_a = low_a
        view = yield from self._wait_for_drop(view, low_a)
        unit = f'switch off any randomised delay in the charger, or set quirks.unit = "{_other_unit(view)}"'
        if is_within(before_a, low_a) and not view.refusal:
            self._add_finding(
                "limit", None, f"The car drew at most {low_a} A anyway. Try an emptier car, or when the site has room."
            )
        elif not self._judge("limit", view, low_a, unit):
            return view
        if view.safe_a:
            self._add_finding("pause", None, "Not tried: with safe_a, a car is never paused.")
        else:
            view = yield from self._test_pause(view, low_a)
            if not self.findings[-1].holds:
                return view
        return (yield from self._test_expiry(view, view.granted_a if view.safe_a else low_a))

    def _test_pause(self, view: View, low_a: int) -> Steps:
        self.most_a = 0
        view = yield from self._wait_for_drop(view, 0)
        if not self._judge("pause", view, 0, "the charger cannot pause: set safe_a to its lowest current"):
            return view
        self.most_a = low_a
        view = yield from self._wait_for_draw(view)
        if _draws(view):
            self._add_finding("resume", True, f"The car draws {view.measured_a:.1f} A again.")
        else:
            self._add_finding(
                "resume", False, "The car did not start again after 0 A. Set safe_a, so that cars are never paused."
            )
        return view

    def _test_expiry(self, view: View, amps: int) -> Steps:
        if view.profile == "relative":
            text = "Relative profiles do not expire. Power stays reserved until the charger confirms a change."
            self._add_finding("expiry", None, text)
            return view
        self.most_a, self.lease_ms = amps, TEST_LEASE_MS
        ends_ms = view.now_ms + TEST_LEASE_MS
        while view.now_ms < ends_ms and view.accepted_a != 0:  # the site's own lease may be shorter
            view = yield
        view = yield from self._wait_for_drop(view, view.safe_a, is_ordered=False)
        other = "duration" if view.profile == "two_periods" else "two_periods"
        self._judge("expiry", view, view.safe_a, f'check the clock in the charger, then set quirks.profile = "{other}"')
        return view

    def _test_power_cut(self, view: View) -> Steps:
        """The charger reboots with its lowest limit in force and no server. Its register shows what it then gave."""
        self._lift_limits()
        view = yield from self._wait_for_draw(view)
        view = yield from _wait(view, SLOW_MS)
        if obstacle := self._power_cut_obstacle(view):
            self._add_finding("power", None, f"No power cut was tried. {obstacle}")
            return view
        self.most_a = view.safe_a
        view = yield from self._wait_for_drop(view, view.safe_a)
        before = view = yield from _wait_for_register(view)
        self.awaits_power_cut = True
        self.prompt = "Now switch the charger's power off for ten seconds, and on again. Leave the car plugged in."
        while view.now_ms < before.now_ms + POWER_CUT_MS and self._dialled_ms == math.inf:
            view = yield
        if self._dialled_ms < math.inf:
            self.prompt = f"The charger is back, and is left without a server for {KEPT_OUT_MS // 1000} s."
            while view.now_ms < self._dialled_ms + POWER_CUT_MS and view.boots == before.boots:
                view = yield
            view = yield from _wait(view, SLOW_MS // 4)  # for the messages that the charger has queued
            view = yield from _wait_for_register(view)
        self._add_finding("power", *_power_cut_verdict(before, view))
        return view

    def _power_cut_obstacle(self, view: View) -> str:
        if not _draws(view):
            return "The car draws nothing."
        if view.register_wh is None:
            return "The charger reports no energy to judge by. Check quirks.measurands."
        if any(finding.step == "delay" for finding in self.findings):
            return "The charger's delay would hide the outcome."
        if view.granted_a < view.max_a and (view.measured_a or 0) > 0.85 * view.granted_a:
            return (
                f"The charger might then give {view.max_a} A, and the site has only {view.granted_a} A for it. Stop the"
                f" other cars, or set the car itself to {math.floor(0.8 * view.granted_a)} A or less."
            )
        return ""

    def _wait_for_draw(self, view: View) -> Steps:
        """Wait for the car to draw, and for longer while the charger withholds a current that it has accepted."""
        began_ms = waits_from_ms = view.now_ms
        withheld_ms = 0
        while view.now_ms < min(waits_from_ms, began_ms + LONGEST_DELAY_MS) + START_MS and not view.refusal:
            if view.read_ms > began_ms and (view.measured_a or 0) >= 0.8 * min(view.granted_a, self.most_a or 16) >= 1:
                break
            before_ms, view = view.now_ms, (yield)
            if view.is_withheld and view.accepted_a and not _draws(view):
                withheld_ms, waits_from_ms = withheld_ms + view.now_ms - before_ms, view.now_ms
            if withheld_ms >= NOTICED_DELAY_MS:
                self.prompt = "The charger holds the car back. If it has a randomised delay, this can take ten minutes."
        self.prompt = ""
        is_known = self._is_over or any(finding.step == "delay" for finding in self.findings)
        if withheld_ms >= NOTICED_DELAY_MS and _draws(view) and not is_known:
            self._add_finding("delay", None, _delay_text(withheld_ms))
        return view

    def _wait_for_drop(self, view: View, amps: int, *, is_ordered: bool = True) -> Steps:
        began_ms, wait_ms = view.now_ms, SLOW_MS if is_ordered else EXPIRED_MS
        while view.now_ms < began_ms + wait_ms and not (view.refusal or view.is_overruled):
            is_read = view.read_ms > began_ms and view.measured_a is not None and is_within(view.measured_a, amps)
            if is_read and (view.accepted_a == amps or not is_ordered):
                break
            view = yield
        return view

    def _judge(self, step: str, view: View, amps: int, remedy: str) -> bool:
        measured_a = view.measured_a or 0
        if view.refusal:
            self._add_finding(step, False, _refusal_text(view))
        elif is_within(measured_a, amps) and not view.is_overruled:
            self._add_finding(step, True, f"The current fell to {measured_a:.1f} A, within {amps} A.")
        else:
            self._add_finding(step, False, f"The car still draws {measured_a:.1f} A, not {amps} A; {remedy}.")
        return bool(self.findings[-1].holds)

    def _add_finding(self, step: str, holds: bool | None, text: str) -> None:
        self.findings.append(Finding(step, holds, text))


def commanded(test: Commissioning | None, command: dict[str, Any], now_ms: int) -> Commissioning:
    """The connector's test after a `test` command, which starts a test, asks after it, or cancels it."""
    name, patience_ms = fields.identifier(command, "id"), fields.whole(command, "patience_ms", 0, MS_PER_HOUR, 0)
    tries_power_cut, is_cancelled = fields.flag(command, "power_cut"), fields.flag(command, "cancel")
    if test is None or test.name != name:
        if test and test.is_running:
            raise ValueError("do: a test is running already")
        test = Commissioning(name, tries_power_cut=tries_power_cut)
    test.abandoned_ms = now_ms + (patience_ms or math.inf)
    if is_cancelled:
        test.end(INTERRUPTED)
    return test


def _wait(view: View, wait_ms: int) -> Steps:
    ends_ms = view.now_ms + wait_ms
    while view.now_ms < ends_ms:
        view = yield
    return view


def _wait_for_register(view: View) -> Steps:
    began_ms = view.now_ms
    while view.register_ms <= began_ms and view.now_ms < began_ms + SLOW_MS:
        view = yield
    return view


def _draws(view: View) -> bool:
    return (view.measured_a or 0) >= 1


def _power_cut_verdict(before: View, after: View) -> tuple[bool | None, str]:
    if after.boots == before.boots:
        return None, "The charger did not reboot, so nothing is known of it after a power cut."
    first_wh, last_wh = before.register_wh, after.register_wh
    if first_wh is None or last_wh is None or last_wh < first_wh or after.register_ms < after.now_ms - SLOW_MS:
        return None, "The charger's meter does not show what it gave after the power cut. Use a clamp meter."
    allowed_a_ms = 1.1 * before.safe_a * (after.register_ms - before.register_ms) + 2 * KEPT_OUT_MS
    if last_wh - first_wh <= allowed_a_ms * before.watts_per_a / MS_PER_HOUR:
        return True, (
            f"Without a server, the rebooted charger gave {last_wh - first_wh:.0f} Wh, which is within its limit."
            " Set quirks.unlimited_offline = false for it."
        )
    return False, (
        f"Without a server, the rebooted charger gave {last_wh - first_wh:.0f} Wh, although its limit was"
        f" {before.safe_a} A. After a power cut it can draw {before.max_a} A. Set quirks.unlimited_offline = true,"
        " and see `gridhop check` for the remedies."
    )


def _delay_text(withheld_ms: int) -> str:
    return (
        f"The charger waited {withheld_ms // 1000} s before it gave the current that it had accepted. That looks like"
        " a randomised delay, as on chargers for Great Britain. Switch it off if you may, or set safe_a."
    )


def _other_unit(view: View) -> str:
    return "A" if view.unit == "W" else "W"


def _refusal_text(view: View) -> str:
    settings = f'quirks.unit = "{_other_unit(view)}", then quirks.profile = "duration", then version = "1.6"'
    return f"The charger answered a profile with {view.refusal}. Turn on its smart charging, or try {settings}."


def _no_draw_text(view: View) -> str:
    if not view.granted_a:
        return "The site grants this charger no power just now. Check that the site runs and has room."
    if view.measured_a is None:
        return "The charger reports no current or power to test with. Check quirks.measurands, or use a clamp meter."
    if view.is_withheld:
        return "The charger accepts a limit but offers the car nothing. Switch off its own schedule or solar mode."
    return "The car draws nothing. It may be full, or on a timer of its own."
