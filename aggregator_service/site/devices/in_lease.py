"""The devices that are in lease at a site: each report is taken in here, step by step."""

import math

from msgspec.structs import replace

from aggregator_service.circuits.tally import Tally
from aggregator_service.loads.least_draw import LeastDraw
from aggregator_service.protocol.messages import RefusedError, Report
from aggregator_service.safety.grants import Grants
from aggregator_service.safety.ledger import Ledger
from aggregator_service.settings.site_settings import SiteSettings
from aggregator_service.site.devices.device import Device
from aggregator_service.site.replanning import Replanning
from aggregator_service.site.requests.open_requests import OpenRequests
from aggregator_service.supply.available import Supply
from aggregator_service.supply.device_draw import DeviceTallies


class DevicesInLease:
    def __init__(
        self,
        settings: SiteSettings,
        ledger: Ledger,
        grants: Grants,
        open_requests: OpenRequests,
        supply: Supply,
        replanning: Replanning,
    ) -> None:
        self.devices: dict[str, Device] = {}  # the longest silent first
        # The accepted safe modes, whether or not the ledger holds them yet.
        self.safe_w = {device: hold.safe_w for device, hold in ledger.holds.items() if hold.safe_w}
        self.has_new_requests = False  # a request has opened, changed or closed since the site started
        self.least_draw = LeastDraw(DeviceTallies(ledger.wiring.tree, ledger.held), settings.overdue_ms)
        self._supply, self._replanning = supply, replanning
        self._settings, self._ledger, self._grants, self._open_requests = settings, ledger, grants, open_requests

    def take(self, device_id: str, report: Report, now_ms: int) -> None:
        """Raises `RefusedError` with the reason that the device is to be told."""
        if not self._start_lease(device_id, report, now_ms):
            return
        if report.closed:
            self._open_requests.record(device_id, report.name, report.closed)
        if report.moving:
            self._open_requests.update(device_id, report, now_ms)
            self._drop(device_id)
            return
        device = self.devices.pop(device_id, None) or self._add(device_id, report, now_ms)
        self.devices[device_id] = device
        self._update_device(device, report, now_ms)
        self._grants.owe(device)
        if report.safe_w and (refusal := self._accept_safe_mode(device)):
            device.safe_w = 0
            self._set_request(device, is_open=False, is_changed=False)
            device.rest("refused")
            raise RefusedError(refusal)
        device.safe_w = report.safe_w
        is_changed = self._open_requests.update(device_id, report, now_ms)
        self._set_request(device, is_open=report.fixed_w is None, is_changed=is_changed)
        if device.entry is None:
            device.rest("fixed" if report.fixed_w is not None else "finished" if report.request else "idle")

    def expire(self, now_ms: int) -> None:
        self.least_draw.expire(now_ms)
        while self.devices:
            oldest = next(iter(self.devices.values()))
            if now_ms - oldest.received_ms < self._settings.lease_ms:
                break
            self._drop(oldest.id)

    def forget(self, device_id: str, now_ms: int) -> None:
        """An operator says that the device is gone for good, with its request and its safe mode."""
        if device_id in self.devices:
            raise RefusedError("device: it is still reporting; disconnect it and wait for one lease")
        if device_id in self._settings.safe_modes_w:
            raise RefusedError("device: its safe mode stands in the configuration; take it out there first")
        if device_id not in self.safe_w.keys() | self._ledger.lasting and device_id not in self._open_requests.entries:
            raise RefusedError("device: the site holds nothing for it")
        if device_id in self._open_requests.entries:
            self._open_requests.close(device_id, "lost", now_ms)
        if self.safe_w.pop(device_id, 0) or device_id in self._ledger.lasting:
            self._ledger.release(device_id)
        self._replanning.ask("an operator has removed a device")

    def _start_lease(self, device_id: str, report: Report, now_ms: int) -> bool:
        """Enter the report in the ledger. Returns False for an old or a repeated report."""
        device = self.devices.get(device_id)
        if device is None and len(self.devices) >= self._settings.max_devices:
            raise RefusedError(f"the site is full: it takes {self._settings.max_devices} devices")
        latest_seq = self._ledger.latest_seq(device_id, report.boot)
        if report.seq <= latest_seq:
            if device and report.seq == latest_seq and report.boot == device.report.boot:
                self._grants.owe(device)  # the answer was lost
            return False
        if device and device.overdraw.on_any_grant_w:
            report = replace(report, mode_w=device.most_w(report.mode_w))
        self._ledger.report(device_id, report, self._settings.lease_for_ms(report.lease_ms), now_ms)
        return True

    def _add(self, device_id: str, report: Report, now_ms: int) -> Device:
        device = Device(
            id=device_id,
            report=report,
            received_ms=now_ms,
            granted_w=report.mode_w,
            target_w=report.mode_w,
            wiring=self._ledger.wiring.of(device_id, report.phases),
        )
        if report.fixed_w or report.self_start_w or device_id in self._ledger.lasting:
            self._replanning.ask("a device that holds power has appeared")
        device.switched.reported_ms = now_ms
        if device_id in self._open_requests.entries:  # it may have been running until a moment ago
            device.switched.off_ms = now_ms
        return device

    def _update_device(self, device: Device, report: Report, now_ms: int) -> None:
        before = device.report
        if device.learn_from(report, now_ms):
            self._replanning.ask("a device draws more or less than was expected", is_minor=True)
        if not device.underdraw.is_idle:
            self._replanning.ask_at(device.id, device.underdraw.idle_from_ms)
        if report.boot != before.boot or report.phases != before.phases:
            device.granted_w, device.wiring = report.mode_w, self._ledger.wiring.of(device.id, report.phases)
            device.target_w, device.planned = report.mode_w if device.entry else 0, False
            self._replanning.ask("a device has restarted or changed its phases")
        if report.fixed_w != before.fixed_w or report.self_start_w != before.self_start_w:
            self._replanning.ask("a device's fixed draw has changed")
        device.report, device.received_ms, device.serial = report, now_ms, 0
        if self._settings.meters:
            self.least_draw.note(device)

    def _set_request(self, device: Device, *, is_open: bool, is_changed: bool) -> None:
        entry = self._open_requests.entries.get(device.id) if is_open else None
        if is_changed:
            self.has_new_requests = True
        if is_changed or entry is not device.entry:
            device.entry, device.planned = entry, False
            self._replanning.ask("a request has opened, changed or closed")

    def _accept_safe_mode(self, device: Device) -> str:
        """Returns why the device's safe mode is refused; empty if it is accepted."""
        report, accepted_w, cap_w = device.report, self.safe_w.get(device.id, 0), self._supply.planned.cap_w
        if report.request and report.request.mobile:
            return "safe_w: a mobile device cannot have a safe mode"
        if report.safe_w <= accepted_w:
            return ""
        if (total_w := sum(self.safe_w.values()) - accepted_w + report.safe_w) > cap_w:
            return f"safe_w: the safe modes would add up to {total_w} W, over the cap of {cap_w} W"
        wiring, safe = self._ledger.wiring, Tally(self._ledger.wiring.tree)
        for id, safe_w in (self.safe_w | {device.id: report.safe_w}).items():
            safe.add(wiring.of(id), safe_w)
        room_w, fuse = self._supply.ratings.room(safe, device.wiring)
        if room_w < 0 and fuse is not None:
            return f"safe_w: the safe modes would add up to more than {wiring.tree.fuse_name(fuse)} takes"
        self.safe_w[device.id] = report.safe_w
        self._replanning.ask("a safe mode has been accepted")
        return ""

    def _drop(self, device_id: str) -> None:
        self._grants.forget(device_id)
        self._replanning.ask_at(device_id, math.inf)
        self.least_draw.drop(device_id)
        device = self.devices.pop(device_id, None)
        if device and (device.entry or device.overdraw.excess_w or device.report.fixed_w or device.report.self_start_w):
            self._replanning.ask("a device has left or fallen silent")
        if device_id in self.safe_w:  # keep only as much of its safe mode as it may have been granted
            hold = self._ledger.holds.get(device_id)
            self.safe_w[device_id] = hold.safe_w if hold else 0
            if not self.safe_w[device_id]:
                del self.safe_w[device_id]
            self._replanning.ask("a device with a safe mode has fallen silent")
