"""The charger test behind `gridhop bridge test`: tries a limit, a pause and a lease expiry with a car plugged in.

The test never allows more current than the site has granted.
"""

from collections.abc import Generator

from msgspec import Struct

from aggregator_service.protocol.messages import Finding
from device_bridges.ocpp.limit import is_within

START_MS = 90_000  # for a car to start drawing
SLOW_MS = 40_000  # for a car to slow down, and a reading to show it
TEST_LEASE_MS = 40_000


class View(Struct, frozen=True):
    """What the test can see of the connector."""

    now_ms: int
    problem: str  # why no test can be made
    granted_a: int
    min_a: int
    safe_a: int
    accepted_a: int | None
    refusal: str  # the charger's answer, if it has refused a profile
    measured_a: float | None
    read_ms: float
    unit: str
    profile: str


Steps = Generator[None, View, View]


class Commissioning:
    def __init__(self, name: str) -> None:
        self.name = name
        self.findings: list[Finding] = []
        self.is_running = True
        self.most_a: int | None = None  # the test's own current limit, which applies when the grant is higher
        self.lease_ms: int | None = None  # set while a profile is left to expire: that profile's lease
        self._script = self._run()
        next(self._script)

    def step(self, view: View) -> None:
        try:
            if view.problem:
                self._add_finding("car", None, view.problem)
                self._script.close()
            self._script.send(view)
        except StopIteration:
            self.is_running, self.most_a, self.lease_ms = False, None, None

    def _run(self) -> Generator[None, View, None]:
        view = yield
        view = yield from self._wait_for_draw(view)
        if view.refusal:
            self._add_finding("limit", False, _refusal_text(view))
            return
        if view.measured_a is None or view.measured_a < 1:
            self._add_finding("car", None, _no_draw_text(view))
            return
        before_a, low_a = view.measured_a, max(view.min_a, view.safe_a)
        self._add_finding(
            "car", True, f"The car draws {before_a:.1f} A of the {view.granted_a} A that the site grants."
        )
        self.most_a = low_a
        view = yield from self._wait_for_drop(view, low_a)
        if is_within(before_a, low_a) and not view.refusal:
            self._add_finding(
                "limit", None, f"The car drew at most {low_a} A anyway. Try an emptier car, or when the site has room."
            )
        elif not self._judge("limit", view, low_a, f'set quirks.unit = "{"A" if view.unit == "W" else "W"}"'):
            return
        self.most_a = 0
        view = yield from self._wait_for_drop(view, 0)
        if not self._judge("pause", view, 0, "the charger cannot pause: set safe_a to its lowest current"):
            return
        self.most_a = view.granted_a if view.safe_a else low_a
        view = yield from self._wait_for_draw(view)
        if not (view.measured_a and view.measured_a >= 1):
            self._add_finding(
                "resume", False, "The car did not start again after 0 A. Set safe_a, so that cars are never paused."
            )
            return
        self._add_finding("resume", True, f"The car draws {view.measured_a:.1f} A again.")
        yield from self._test_expiry(view)

    def _test_expiry(self, view: View) -> Steps:
        if view.profile == "relative":
            self._add_finding(
                "expiry",
                None,
                "Relative profiles do not expire. Power stays reserved until the charger confirms a change.",
            )
            return view
        self.lease_ms, began_ms = TEST_LEASE_MS, view.now_ms
        while view.now_ms < began_ms + TEST_LEASE_MS:
            view = yield
        view = yield from self._wait_for_drop(view, view.safe_a, is_ordered=False)
        other = "duration" if view.profile == "two_periods" else "two_periods"
        self._judge("expiry", view, view.safe_a, f'check the clock in the charger, then set quirks.profile = "{other}"')
        return view

    def _wait_for_draw(self, view: View) -> Steps:
        began_ms = view.now_ms
        while view.now_ms < began_ms + START_MS and not view.refusal:
            if view.read_ms > began_ms and (view.measured_a or 0) >= 0.8 * min(view.granted_a, self.most_a or 16) >= 1:
                break
            view = yield
        return view

    def _wait_for_drop(self, view: View, amps: int, *, is_ordered: bool = True) -> Steps:
        began_ms = view.now_ms
        while view.now_ms < began_ms + SLOW_MS and not view.refusal:
            is_read = view.read_ms > began_ms and view.measured_a is not None and is_within(view.measured_a, amps)
            if is_read and (view.accepted_a == amps or not is_ordered):
                break
            view = yield
        return view

    def _judge(self, step: str, view: View, amps: int, remedy: str) -> bool:
        measured_a = view.measured_a or 0
        if view.refusal:
            self._add_finding(step, False, _refusal_text(view))
        elif is_within(measured_a, amps):
            self._add_finding(step, True, f"The current fell to {measured_a:.1f} A, within {amps} A.")
        else:
            self._add_finding(step, False, f"The car still draws {measured_a:.1f} A, not {amps} A; {remedy}.")
        return bool(self.findings[-1].holds)

    def _add_finding(self, step: str, holds: bool | None, text: str) -> None:
        self.findings.append(Finding(step, holds, text))


def _refusal_text(view: View) -> str:
    unit = "A" if view.unit == "W" else "W"
    settings = f'quirks.unit = "{unit}", then quirks.profile = "duration", then version = "1.6"'
    return f"The charger answered a profile with {view.refusal}. Turn on its smart charging, or try {settings}."


def _no_draw_text(view: View) -> str:
    if not view.granted_a:
        return "The site grants this charger no power just now. Check that the site runs and has room."
    if view.measured_a is None:
        return "The charger reports no current or power to test with. Check quirks.measurands, or use a clamp meter."
    return "The car draws nothing. It may be full, or on a timer of its own."
