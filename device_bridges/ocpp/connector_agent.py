"""The device agent of a charger connector, which presents the open charge to the site as a request."""

from collections.abc import Callable
from typing import Any

from msgspec import to_builtins

from aggregator_service.protocol.messages import MAX_ENERGY_WH, MAX_TIME_MS
from device_bridges.agent import BridgedAgent
from device_bridges.memory import Memory
from device_bridges.ocpp.charges import Charge
from device_bridges.ocpp.commissioning import Commissioning, commanded
from device_bridges.ocpp.modes import Modes
from device_bridges.ocpp.station import Station
from device_firmware.profile import Profile
from device_firmware.request import Request

SETTLE_MS = 2000
GRANT_WAIT_MS = 5000  # for the site's answer to a new request


def profile_of(station: Station, number: int) -> Profile:
    config = station.config
    return Profile(
        {
            "device": config.device(number),
            "site": config.site,
            "name": f"{config.name} {number}" if config.name and number > 1 else config.name,
            "kind": "charger",
            "metered": True,
            "speed": station.speed,
            "settle_ms": SETTLE_MS,
            "min_off_ms": round(config.min_off_seconds * 1000 / station.speed),
            "safe_w": station.watts(config.safe_a, len(config.phases_of(number))),
        }
    )


class ConnectorAgent(BridgedAgent):
    def __init__(self, profile: Profile, memory: Memory, send: Callable[[str, bytes], None], now_ms: int) -> None:
        super().__init__(profile, memory, send, now_ms)
        self.charge: Charge | None = None
        self.open_charge: Charge | None = None  # also while it asks for no power
        self.patience_s = 0.0  # how long a meter reading may take before the energy is estimated
        self.test: Commissioning | None = None
        self.waits_until_ms = now_ms  # without a lease, the connector goes on as it is until then
        self._is_switched = False
        self.is_changed = False  # an owner's command has changed the charge
        self.operator_command: Callable[[dict[str, Any], int], dict[str, Any] | None] = lambda *_: None

    def report_soon(self) -> None:
        self._news = True

    def follow(self, charge: Charge | None, modes: Modes, now_ms: int) -> None:
        """Make the agent's request match `charge`, and update its delivered energy."""
        if charge is not self.charge or (charge and modes.is_switched != self._is_switched):
            self.charge, self._is_switched, self.waits_until_ms = charge, modes.is_switched, now_ms + GRANT_WAIT_MS
            self.give_up_lease(now_ms)  # a new car must not inherit the previous car's grant
            self.restate(modes.all_w(), now_ms)
        elif charge and self.request:
            self._deliver(max(0, charge.whole_wh - (self.request.energy_wh - self.request.remaining_wh)))

    def restate(self, modes_w: list[int], now_ms: int) -> None:
        if (charge := self.charge) is None:
            self.start(None, now_ms)
            return
        energy_wh, date_s = charge.wanted_wh or MAX_ENERGY_WH, self._memory.clock.date_s(now_ms)
        due_ms = MAX_TIME_MS if charge.due_s is None else round((charge.due_s - date_s) * 1000 * self.profile.speed)
        terms: dict[str, Any] = {
            "energy_wh": energy_wh,
            "remaining_wh": max(0, energy_wh - charge.whole_wh),
            "modes_w": modes_w,
        }
        terms |= {"at_once": charge.at_once, "tag": charge.drivers_tag}
        self.start(Request({"id": charge.id, "due_ms": max(-MAX_TIME_MS, min(due_ms, MAX_TIME_MS)), **terms}), now_ms)
        self.left_out = {key for key, value in (("energy_wh", charge.wanted_wh), ("due_ms", charge.due_s)) if not value}

    def obey(self, command: dict[str, Any], now_ms: int) -> None:
        if command.get("do") == "start":
            raise ValueError("do: a charger starts a request by itself when a car is plugged in")
        if command.get("mobile"):
            raise ValueError("mobile: a charger cannot move")
        if self._asks_for_more(command) and self.request and self.charge:
            self.request.energy_wh, self.request.remaining_wh = self.charge.whole_wh + 1, 1
        super().obey(command, now_ms)
        if charge := self.charge:
            self.is_changed, charge.cancelled = True, charge.cancelled or self.request is None
            charge.at_once = bool(self.request and self.request.at_once)
            if self.request and "energy_wh" not in self.left_out:
                charge.wanted_wh = self.request.energy_wh
            if self.request and "due_ms" not in self.left_out:
                charge.due_s = max(1, self._memory.clock.date_s(now_ms + self.request.due_ms / self.profile.speed))

    def _report(self, report: dict[str, Any]) -> None:
        """The measured energy goes with every report, and causes none."""
        if (charge := self.open_charge) and (charge.allowed or charge.delivered_wh):
            report["measured"] = to_builtins(charge.measured(self._memory.clock.date_s(self._now_ms), self.patience_s))
        super()._report(report)

    def _asks_for_more(self, command: dict[str, Any]) -> bool:
        """Whether the command raises the energy of a completed request.

        The car is still plugged in, so its request can continue.
        """
        energy_wh, charge = command.get("energy_wh"), self.charge
        if not (charge and command.get("do") == "change" and command.get("id", charge.id) == charge.id):
            return False
        return not self.needs_energy and isinstance(energy_wh, int) and charge.whole_wh < energy_wh <= MAX_ENERGY_WH

    def _carry_out(self, command: dict[str, Any], now_ms: int) -> dict[str, Any]:
        if (answer := self.operator_command(command, now_ms)) is not None:
            return answer
        if command.get("do") != "test":
            return super()._carry_out(command, now_ms)
        self.test = test = commanded(self.test, command, now_ms)
        return {"running": test.is_running, "findings": to_builtins(test.findings), "prompt": test.prompt}
