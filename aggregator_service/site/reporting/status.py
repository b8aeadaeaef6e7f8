"""The figures and alarms in a site's status, and the currents on its fuses and meters."""

from msgspec.structs import replace

from aggregator_service.circuits.tally import Tally
from aggregator_service.circuits.tree import NA_PER_A, PHASES
from aggregator_service.protocol.messages import CircuitStatus, MeterStatus, Status, SupplyStatus
from aggregator_service.safety.ledger import Ledger
from aggregator_service.site.devices.in_lease import DevicesInLease
from aggregator_service.supply.available import Supply
from aggregator_service.supply.metering import Meter
from aggregator_service.supply.meters.reader import TOTAL

_NA_PER_MA = NA_PER_A // 1000
_MAX_NAMED = 100


def with_figures(
    status: Status, in_lease: DevicesInLease, supply: Supply, ledger: Ledger, now_ms: int
) -> tuple[Status, SupplyStatus]:
    tree, meters = ledger.wiring.tree, supply.metering.meters
    load, safe = Tally(tree), Tally(tree)
    needy = drawing = 0
    for device in in_lease.devices.values():
        load.add(device.wiring, device.expected_w)
        if device.entry:
            needy += 1
            drawing += device.report.mode_w > 0
    for id, safe_w in in_lease.safe_w.items():
        safe.add(ledger.wiring.of(id), safe_w)
        load.add(ledger.wiring.of(id), 0 if id in in_lease.devices else safe_w)
    load_ma, held_ma = ([round(na / _NA_PER_MA) for na in tally.fuses_na] for tally in (load, ledger.held))
    max_ma = [round(amps * 1000) for amps in tree.fuses_a]
    spare_ma = [most - other - drawn for most, other, drawn in zip(max_ma, supply.other_ma, load_ma, strict=True)]
    overdrawing = tuple(id for id, device in in_lease.devices.items() if device.is_overdrawing)
    alarms = {
        "starting": now_ms < ledger.closed_until_ms,
        "meter_silent": any(meter.is_silent(now_ms) for meter in meters),
        "signal_silent": supply.signal and supply.signal.is_silent(now_ms),
        "over_cap": load.total_w + supply.base_w > supply.cap_w,
        "over_fuse": min(spare_ma, default=0) < 0,
        "safe_modes_over_cap": not supply.planned.hold(safe),
        "overdraw": overdrawing,
        "uncontrolled": any(
            d.report.endless and (d.report.fixed_w or d.report.fault) for d in in_lease.devices.values()
        ),
        "device_fault": any(device.report.fault for device in in_lease.devices.values()),
    }
    status = replace(
        status,
        cap_w=supply.cap_w,
        cap_source=supply.source,
        base_w=supply.base_w,
        load_w=load.total_w,
        held_w=ledger.held.total_w,
        devices=len(in_lease.devices),
        drawing=drawing,
        waiting=needy - drawing,
        alarms=(*(name for name, raised in alarms.items() if raised), *status.alarms),
    )
    if tree:
        tightest = spare_ma.index(min(spare_ma))
        status = replace(status, tightest=tree.fuse_name(tightest), tightest_spare_ma=spare_ma[tightest])
    readings = tuple(_meter_status(meter, tree.volts, now_ms) for meter in meters)
    for meter, reading in zip(meters, readings, strict=True):
        if meter.circuit == 0 and reading.power_w is not None:
            status = replace(status, export_w=max(0, -reading.power_w))
    circuits = tuple(
        CircuitStatus(
            id=circuit.id,
            parent=None if parent is None else tree.circuits[parent].id,
            max_ma=max_ma[first],
            other_ma=supply.other_ma[first : first + 3],
            load_ma=tuple(load_ma[first : first + 3]),
            held_ma=tuple(held_ma[first : first + 3]),
        )
        for circuit, parent, first in zip(tree.circuits, tree.parents, range(0, len(max_ma), 3), strict=True)
    )
    return status, SupplyStatus(circuits, readings, overdrawing[:_MAX_NAMED])


def _meter_status(meter: Meter, volts: float, now_ms: int) -> MeterStatus:
    fresh_w = {
        number: channel.reading_w
        for number, channel in meter.channels.items()
        if channel.reading_w is not None and not channel.is_silent(now_ms)
    }
    return MeterStatus(
        name=meter.settings.name,
        silent=meter.is_silent(now_ms),
        fault=meter.reader.fault,
        power_w=round(fresh_w[TOTAL]) if TOTAL in fresh_w else None,
        phases_ma=tuple(round(fresh_w[phase] / volts * 1000) if phase in fresh_w else None for phase in PHASES),
    )
