"""A device's side of the protocol: it reports its request, obeys grants, counts energy and moves between sites.

There is no I/O here. The caller passes in a monotonic time in milliseconds, and messages leave through `send`.
"""

import json

from device_firmware import fields, topics
from device_firmware.lease import Lease
from device_firmware.profile import Profile
from device_firmware.request import Request

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Sequence
    from typing import Any

    from device_firmware.move_rules import Neighbour
    from device_firmware.neighbours import Neighbours
    from device_firmware.roaming import Roaming

WATT_MS_PER_WH = 3_600_000
DRAW_NEWS_W = 250  # a change in the measured draw is reported early only if it is larger than this


class Agent:
    """The state and logic of one device, whether a board, a bridged charger or a simulated car.

    Call `tick` often and `receive` for each message; after either, set the load to `output_w`.
    """

    def __init__(self, profile: Profile, boot: str, send: "Callable[[str, bytes], None]", now_ms: int) -> None:
        self.profile = profile
        self.site = profile.site  # during a trip, the destination
        self.request: Request | None = None
        self.trip_ms: int | None = None  # the travel time that remains; None if the device is at a site
        self.route_number = 0  # the route of the latest trip, counting from 1 for the cheapest
        self.plugged = True
        self.revision = 0  # counts the changes that are worth saving at once
        self.safe_w = 0  # the safe mode, once the site has set power aside for it
        self.draw_w: int | None = None
        self.lease = Lease(boot)
        self.reason = ""  # the site's latest explanation of the device's mode, or of a refusal
        self.dropped = 0  # counts invalid incoming messages, and on a board those that overflow the outbox
        self._send = send
        self._now_ms = now_ms
        self._watt_ms = self._told_w = self._told_ms = 0  # _told_*: the draw that was last reported, and when
        self._news = True  # something has changed, so the next tick sends a report
        self._roaming: Roaming | None = None

    @property
    def output_w(self) -> int:
        return self.safe_w if self.lease.ends_ms is None else self.lease.mode_w

    @property
    def needs_energy(self) -> bool:
        return self.request is not None and self.request.remaining_wh > 0

    @property
    def neighbours(self) -> "Neighbours":
        return self.roaming().neighbours

    def roaming(self) -> "Roaming":
        """The logic for moving between sites. It is imported on first use, since most boards never move."""
        if self._roaming is None:
            from device_firmware.roaming import Roaming

            self._roaming = Roaming(self.lease, self.profile.speed)
        return self._roaming

    def watched(self) -> "tuple[str, Sequence[Neighbour]]":
        """The site whose routes the device subscribes to ("" for none), and the neighbours whose status it needs."""
        is_watching = self.request is not None and self.request.mobile and self.needs_energy
        return (self.site, self.neighbours.sites) if is_watching else ("", ())

    def subscriptions(self) -> list[str]:
        site, neighbours = self.watched()
        routes = [topics.of_site(site, "routes")] if site else []
        return [topics.inbox(self.profile.device)] + routes + [topics.of_site(n.site, "status") for n in neighbours]

    def connected(self) -> None:
        self.lease.excuse_silence()
        self._news = True

    def start(self, request: Request | None, now_ms: int) -> None:
        """Replace the current request with `request`. None cancels the current request."""
        self._advance(now_ms)
        self.request, self._watt_ms = request, 0
        self._stay()
        self._fit_mode()
        self._news = True
        self.revision += 1

    def obey(self, command: "dict[str, Any]", now_ms: int) -> None:
        """Carry out a command to start, change or cancel a request. Raises ValueError if the command is refused."""
        from device_firmware.commands import obey

        new_id = f"{self.lease.boot}-{self.revision}"
        request = obey(command, self.request, self.profile, self.plugged, new_id)
        if request is not self.request:
            self.start(request, now_ms)

    def measure(self, energy_wh: int, draw_w: int) -> None:
        """Record a meter reading: the energy since the previous reading, and the power now."""
        self._deliver(energy_wh)
        limit_w = self.output_w + self.output_w // 10
        if (draw_w > limit_w) != ((self.draw_w or 0) > limit_w):  # the site must hear of an overdraw at once
            self._news = True
        if abs(draw_w - self._told_w) > max(DRAW_NEWS_W, self._told_w // 10) and self._now_ms >= self._told_ms + 1000:
            self._news = True
        self.draw_w = draw_w

    def finish(self) -> None:
        """Mark the request as complete because the load is full, however much energy was counted."""
        self._deliver(fields.MAX_ENERGY_WH)

    def go(self, to: "Neighbour", now_ms: int) -> None:
        """Start a trip to a neighbouring site: switch off, and report the departure to the current site."""
        self._set_off(to.site, to.travel_ms, now_ms)
        if self.request:
            self.request.spend(to.travel_wh)

    def relocate(self, site: str, now_ms: int) -> None:
        """Switch to `site` with no travel time, because the device has been carried there."""
        if site != self.site:
            self._set_off(site, 0, now_ms)
            self.arrive()

    def arrive(self) -> None:
        if self.trip_ms is not None:
            self.lease.excuse_silence()
            self.trip_ms, self._news = None, True
            self.revision += 1

    def give_up_lease(self, now_ms: int) -> None:
        self._advance(now_ms)
        self._drop_lease()

    def tick(self, now_ms: int) -> None:
        self._advance(now_ms)
        if self.trip_ms == 0 and not self.profile.waits_for_plug:
            self.arrive()
        if self.trip_ms is not None:
            return
        if self._news or self.lease.wants_renewal(now_ms):
            self._news = False
            self.lease.open_report(now_ms)
        elif not self.lease.take_retry(now_ms):
            return
        self._report({"request": self.request.as_dict()} if self.request else {})

    def consider_move(self, now_ms: int) -> None:
        """Apply the move rule that the latest grant named. Separate from `tick`, so that a replay can call it last."""
        request = self.request
        if not (request and request.mobile and self.needs_energy and self.trip_ms is None):
            return
        if choice := self.roaming().choose(request, now_ms):
            self.go(choice, now_ms)
        elif ask := self.roaming().next_to_ask(request, now_ms):
            self._send(topics.to_site(ask[0], "reserve", self.profile.device), json.dumps(ask[1]).encode())

    def receive(self, topic: str, payload: bytes, now_ms: int, retained: bool = False) -> None:
        self._advance(now_ms)
        levels = topic[len(topics.ROOT) :].split("/")
        if levels[0] == "devices" and levels[2:] == ["command"]:
            if not retained:  # a retained command would be obeyed again at every reconnection
                self._answer(payload, now_ms)
            return
        try:
            message = fields.decode(payload)
            if levels[0] == "sites" and len(levels) == 3:
                if levels[2] == "status" and not retained:  # a retained status may be of any age
                    self.neighbours.learn_status(levels[1], message, now_ms)
                elif levels[1:] == [self.site, "routes"]:
                    self.neighbours.learn_routes(message)
            elif levels[0] == "devices" and len(levels) == 4 and levels[2] == "reservation":
                self.roaming().hear(levels[3], message, now_ms)
            elif levels[0] == "devices" and levels[3:] == [self.site] and self.trip_ms is None:
                if levels[2] == "grant":
                    self._take_grant(message, now_ms)
                elif levels[2] == "refusal":
                    self.reason = fields.text(message, "reason", 400)
        except ValueError:
            self.dropped += 1

    def _set_off(self, site: str, travel_ms: int, now_ms: int) -> None:
        self.give_up_lease(now_ms)
        if self.trip_ms is None:
            self.lease.open_report(now_ms)
            self._report({"moving": {"to": site, "ms": travel_ms}})
        self.site, self.trip_ms, self.safe_w = site, travel_ms, 0
        self.route_number = self.roaming().leave(site)
        self.revision += 1

    def _answer(self, payload: bytes, now_ms: int) -> None:
        answer: dict[str, Any] = {"ok": True}
        try:
            command = fields.decode(payload)
            answer["ref"] = fields.text(command, "ref", 48, "")
            answer.update(self._carry_out(command, now_ms))
        except ValueError as error:
            answer["ok"], answer["reason"] = False, str(error)
        self._send(topics.answers(self.profile.device), json.dumps(answer).encode())

    def _carry_out(self, command: "dict[str, Any]", now_ms: int) -> "dict[str, Any]":
        """Carry out a command, and return extra fields for the answer. Subclasses add their own commands here."""
        self.obey(command, now_ms)
        return {}

    def _take_grant(self, grant: "dict[str, Any]", now_ms: int) -> None:
        safe_w = fields.whole(grant, "safe_w", 0, fields.MAX_POWER_W, 0)
        reason = fields.text(grant, "reason", 400, "")
        before_w = self.lease.mode_w
        if not self.lease.accept(grant, now_ms):
            return
        safe_w = self.profile.safe_w if safe_w >= self.profile.safe_w else 0
        if safe_w != self.safe_w:
            self.safe_w = safe_w
            self.revision += 1
        if reason != "refused":  # keep the more detailed reason from the refusal message
            self.reason = reason
        self._fit_mode()
        if self.lease.mode_w != before_w:
            self._news = True
        if self.request and self.request.mobile:
            self.roaming().invite(grant)

    def _fit_mode(self) -> None:
        """Lower the granted power to the highest of the device's modes that fits within it, or to 0."""
        modes_w = self.request.modes_w + [self.safe_w] if self.request and self.needs_energy else []
        self.lease.mode_w = max([0] + [mode_w for mode_w in modes_w if mode_w <= self.lease.mode_w])

    def _advance(self, now_ms: int) -> None:
        ends_ms = self.lease.ends_ms
        if ends_ms is not None and now_ms >= ends_ms:
            self._run_until(ends_ms)
            self._drop_lease()
        self._run_until(now_ms)

    def _drop_lease(self) -> None:
        self.lease.drop()
        self._news = True
        self._stay()

    def _stay(self) -> None:
        if self._roaming:
            self._roaming.stop()

    def _run_until(self, now_ms: int) -> None:
        if now_ms <= self._now_ms:
            return
        elapsed_ms = (now_ms - self._now_ms) * self.profile.speed
        self._now_ms = now_ms
        if self.trip_ms:
            self.trip_ms = max(0, self.trip_ms - elapsed_ms)
        if self.request and self.needs_energy:
            self.request.due_ms = max(-fields.MAX_TIME_MS, self.request.due_ms - elapsed_ms)
            if not self.profile.metered:
                energy_wh, self._watt_ms = divmod(self._watt_ms + self.output_w * elapsed_ms, WATT_MS_PER_WH)
                self._deliver(energy_wh)

    def _deliver(self, energy_wh: int) -> None:
        if self.request and self.needs_energy and energy_wh:
            self.request.deliver(energy_wh)
            if not self.request.remaining_wh:
                self.lease.mode_w, self._news = 0, True
                self.revision += 1

    def _mode_in_force_w(self) -> int:
        return self.lease.mode_w

    def _report(self, report: "dict[str, Any]") -> None:
        report.update(self.profile.reported)
        report["boot"], report["seq"], report["mode_w"] = self.lease.boot, self.lease.seq, self._mode_in_force_w()
        if self.draw_w is not None:
            report["draw_w"], self._told_w, self._told_ms = self.draw_w, self.draw_w, self._now_ms
        self._send(topics.to_site(self.site, "report", self.profile.device), json.dumps(report).encode())
