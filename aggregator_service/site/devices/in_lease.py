"""The devices that are in lease at a site, as their reports describe them."""

from msgspec.structs import replace

from aggregator_service.circuits.tally import Tally
from aggregator_service.loads.least_draw import LeastDraw
from aggregator_service.protocol.messages import RefusedError, Report
from aggregator_service.safety.grants import Grants
from aggregator_service.safety.ledger import Ledger
from aggregator_service.settings.site_settings import SiteSettings
from aggregator_service.site.devices.device import Device
from aggregator_service.site.requests.open_requests import OpenRequests
from aggregator_service.supply.available import Supply
from aggregator_service.supply.device_draw import DeviceTallies


class DevicesInLease:
    def __init__(
        self, settings: SiteSettings, ledger: Ledger, grants: Grants, open_requests: OpenRequests, supply: Supply
    ) -> None:
        self.devices: dict[str, Device] = {}  # the longest silent first
        # The accepted safe modes, whether or not the ledger holds them yet.
        self.safe_w = {device: hold.safe_w for device, hold in ledger.holds.items() if hold.safe_w}
        self.changed = True  # in a way that calls for a new plan
        self.news = False  # a request has opened, changed or closed since the site started
        self.draw = LeastDraw(DeviceTallies(ledger.wiring.tree, ledger.held), settings.overdue_ms)
        self._supply = supply
        self._settings, self._ledger, self._grants, self._open_requests = settings, ledger, grants, open_requests

    def take(self, device_id: str, report: Report, now_ms: int) -> None:
        device = self.devices.get(device_id)
        if device is None and len(self.devices) >= self._settings.max_devices:
            raise RefusedError(f"the site is full: it takes {self._settings.max_devices} devices")
        latest_seq = self._ledger.latest_seq(device_id, report.boot)
        if report.seq <= latest_seq:
            if device and report.seq == latest_seq and report.boot == device.report.boot:
                self._grants.owe(device)  # the answer was lost
            return
        counted = replace(report, mode_w=device.counts_as(report.mode_w)) if device and device.takes_w else report
        self._ledger.report(device_id, counted, self._settings.lease_for_ms(report.lease_ms), now_ms)
        if report.closed:
            self._open_requests.record(device_id, report.name, report.closed, now_ms)
        if report.moving:
            self._open_requests.update(device_id, report, now_ms)
            self._drop(device_id)
            return
        device = self.devices.pop(device_id) if device else self._meet(device_id, report, now_ms)
        self.devices[device_id] = device
        self.changed |= device.behaviour.observe(device.report, report, now_ms)
        if (report.boot, report.phases) != (device.report.boot, device.report.phases):
            device.granted_w, device.wiring = report.mode_w, self._ledger.wiring.of(device_id, report.phases)
            device.target_w = report.mode_w if device.entry else 0
            device.planned, self.changed = False, True
        self.changed |= report.fixed_w != device.report.fixed_w
        device.report, device.received_ms, device.serial = report, now_ms, 0
        if self._settings.meters:
            self.draw.note(device)
        self._grants.owe(device)
        refusal = self._weigh_safe_mode(device) if report.safe_w else ""
        device.safe_w = 0 if refusal else report.safe_w
        news = not refusal and self._open_requests.update(device_id, report, now_ms)
        entry = None if refusal or report.fixed_w is not None else self._open_requests.entries.get(device_id)
        self.news |= news
        if news or entry is not device.entry:
            device.entry, device.planned, self.changed = entry, False, True
        if entry is None:
            idle = "fixed" if report.fixed_w is not None else "finished" if report.request else "idle"
            device.rest("refused" if refusal else idle)
        if refusal:
            raise RefusedError(refusal)

    def expire(self, now_ms: int) -> None:
        self.draw.expire(now_ms)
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
        self.changed = True

    def _meet(self, device_id: str, report: Report, now_ms: int) -> Device:
        device = Device(
            id=device_id,
            report=report,
            received_ms=now_ms,
            granted_w=report.mode_w,
            wiring=self._ledger.wiring.of(device_id, report.phases),
        )
        self.changed |= bool(report.fixed_w) or device_id in self._ledger.lasting
        device.target_w = report.mode_w
        device.behaviour.changed_ms = now_ms
        if device_id in self._open_requests.entries:  # it may have been running until a moment ago
            device.behaviour.off_ms = now_ms
        return device

    def _weigh_safe_mode(self, device: Device) -> str:
        """Accept it, or say why not."""
        report, accepted_w, cap_w = device.report, self.safe_w.get(device.id, 0), self._supply.planned.cap_w
        if report.request and report.request.mobile:
            return "safe_w: a mobile device cannot have a safe mode"
        if report.safe_w > accepted_w:
            if (total_w := sum(self.safe_w.values()) - accepted_w + report.safe_w) > cap_w:
                return f"safe_w: the safe modes would add up to {total_w} W, over the cap of {cap_w} W"
            safe = Tally(self._ledger.wiring.tree)
            for id, safe_w in (self.safe_w | {device.id: report.safe_w}).items():
                safe.add(self._ledger.wiring.of(id), safe_w)
            room_w, fuse = self._supply.ratings.room(safe, device.wiring)
            if room_w < 0 and fuse is not None:
                return (
                    f"safe_w: the safe modes would add up to more than {self._ledger.wiring.tree.fuse_name(fuse)} takes"
                )
            self.safe_w[device.id], self.changed = report.safe_w, True
        return ""

    def _drop(self, device_id: str) -> None:
        self._grants.forget(device_id)
        self.draw.drop(device_id)
        device = self.devices.pop(device_id, None)
        self.changed |= bool(device and (device.entry or device.behaviour.excess_w or device.report.fixed_w))
        if device_id in self.safe_w:  # keep only what it may have been told that it can use
            hold, self.changed = self._ledger.holds.get(device_id), True
            self.safe_w[device_id] = hold.safe_w if hold else 0
            if not self.safe_w[device_id]:
                del self.safe_w[device_id]
