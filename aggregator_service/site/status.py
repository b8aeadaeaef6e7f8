"""What a site says about itself."""

from msgspec.structs import replace

from aggregator_service.protocol.messages import Status
from aggregator_service.safety.ledger import Ledger
from aggregator_service.site.devices_in_lease import DevicesInLease
from aggregator_service.supply.available import Supply


def with_figures(status: Status, in_lease: DevicesInLease, supply: Supply, ledger: Ledger, now_ms: int) -> Status:
    load_w = needy = drawing = 0
    overdrawn = False
    for device in in_lease.devices.values():
        load_w += device.draw_w
        overdrawn |= device.behaviour.excess_w > device.report.mode_w // 10 + 100
        if device.entry:
            needy += 1
            drawing += device.report.mode_w > 0
    load_w += sum(safe_w for device, safe_w in in_lease.safe_w.items() if device not in in_lease.devices)
    alarms = {
        "starting": now_ms < ledger.closed_until_ms,
        "meter_silent": supply.meter and supply.meter.is_silent(now_ms),
        "over_cap": load_w + supply.base_w > supply.cap_w,
        "safe_modes_over_cap": sum(in_lease.safe_w.values()) > supply.available_w,
        "overdraw": overdrawn,
    }
    return replace(
        status,
        cap_w=supply.cap_w,
        cap_source=supply.source,
        base_w=supply.base_w,
        load_w=load_w,
        held_w=ledger.total_w,
        devices=len(in_lease.devices),
        drawing=drawing,
        waiting=needy - drawing,
        alarms=(*(name for name, raised in alarms.items() if raised), *status.alarms),
    )
