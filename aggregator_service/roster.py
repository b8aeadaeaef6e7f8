"""The devices that are in lease at a site, as their reports describe them."""

from aggregator_service.device import Device
from aggregator_service.grants import Grants
from aggregator_service.ledger import Ledger
from aggregator_service.messages import RefusedError, Report
from aggregator_service.site_settings import SiteSettings


class Roster:
    def __init__(self, settings: SiteSettings, ledger: Ledger, grants: Grants) -> None:
        self.devices: dict[str, Device] = {}  # the longest silent first
        self.safe_w: dict[str, int] = {}  # accepted safe modes, whether or not the ledger holds them yet
        self.changed = True  # in a way that calls for a new plan
        self.arrivals: list[Device] = []  # those with a request that is new here
        self._settings, self._ledger, self._grants = settings, ledger, grants

    def take(self, device_id: str, report: Report, now_ms: int) -> None:
        device = self.devices.get(device_id)
        if device is None and len(self.devices) >= self._settings.max_devices:
            raise RefusedError(f"the site is full: it takes {self._settings.max_devices} devices")
        latest_seq = self._ledger.latest_seq(device_id, report.boot)
        if report.seq <= latest_seq:
            if device and report.seq == latest_seq and report.boot == device.report.boot:
                self._grants.owe(device)  # the answer was lost
            return
        self._ledger.report(device_id, report, now_ms)
        if report.moving:
            self._drop(device_id)
            return
        before = device.need if device else None
        device = self.devices.pop(device_id, None) or Device(device_id, report, now_ms, granted_w=report.mode_w)
        device.report, device.received_ms, device.serial = report, now_ms, 0
        self.devices[device_id] = device
        self._grants.owe(device)
        refusal = self._weigh_safe_mode(device) if report.safe_w else ""
        device.refused, device.safe_w = bool(refusal), 0 if refusal else report.safe_w
        if (need := device.need) is None:
            device.rest("refused" if refusal else "finished" if report.request else "idle")
            self.changed |= before is not None
        elif before is None or (need.id, need.energy_wh, need.modes_w) != (before.id, before.energy_wh, before.modes_w):
            device.planned, self.changed = False, True
            if before is None or need.id != before.id:
                self.arrivals.append(device)
        if refusal:
            raise RefusedError(refusal)

    def expire(self, now_ms: int) -> None:
        while self.devices:
            oldest = next(iter(self.devices.values()))
            if now_ms - oldest.received_ms < self._settings.lease_ms:
                break
            self._drop(oldest.id)

    def _weigh_safe_mode(self, device: Device) -> str:
        """Accept it, or say why not."""
        report, accepted_w, cap_w = device.report, self.safe_w.get(device.id, 0), self._ledger.cap_w
        if report.request and report.request.mobile:
            return "safe_w: a mobile device cannot have a safe mode"
        if report.safe_w > accepted_w:
            if (total_w := sum(self.safe_w.values()) - accepted_w + report.safe_w) > cap_w:
                return f"safe_w: the safe modes would add up to {total_w} W, over the cap of {cap_w} W"
            self.safe_w[device.id], self.changed = report.safe_w, True
        return ""

    def _drop(self, device_id: str) -> None:
        self._grants.forget(device_id)
        device = self.devices.pop(device_id, None)
        self.changed |= bool(device and device.need)
        hold = self._ledger.holds.get(device_id)
        if device_id in self.safe_w and not (hold and hold.safe_w):
            del self.safe_w[device_id]  # it was never told that it may use it
            self.changed = True
