"""Parses a charger's meter values, in 1.6 or 2.0.1 form, into energy, power and currents."""

from dataclasses import dataclass, field

from device_bridges.ocpp.frames import Payload, number, record, records

_ENERGY, _POWER, _CURRENT = "Energy.Active.Import.Register", "Power.Active.Import", "Current.Import"
_TERMINALS = {"L1": 1, "L2": 2, "L3": 3, "L1-N": 1, "L2-N": 2, "L3-N": 3, "": 0}
_ASIDE = ("Sample.Clock", "Transaction.Begin")
MEASURANDS = (_ENERGY, _POWER, _CURRENT)


@dataclass(slots=True)
class Reading:
    timestamp: object
    register_wh: float | None = None
    power_w: float | None = None
    currents_a: dict[int, float] = field(default_factory=dict)  # by terminal; key 0 if no phase is named
    # It is not of the running series: it may be of another register, an average, or a repeat of the start.
    is_aside: bool = False


def readings(meter_values: object) -> list[Reading]:
    return [_reading(entry) for entry in records(meter_values)]


def _reading(entry: Payload) -> Reading:
    found: dict[str, dict[int, float]] = {_ENERGY: {}, _POWER: {}, _CURRENT: {}}
    samples = records(entry.get("sampledValue"))
    in_series = [sample for sample in samples if sample.get("context") not in _ASIDE]
    for sample in in_series or samples:
        values = found.get(str(sample.get("measurand") or _ENERGY))
        terminal, value = _TERMINALS.get(str(sample.get("phase") or "").upper()), number(sample.get("value"))
        if values is None or terminal is None or value is None:
            continue
        measure = record(sample.get("unitOfMeasure"))
        if measure and (multiplier := number(measure.get("multiplier"))) and abs(multiplier) <= 9:
            value *= 10**multiplier
        if str(sample.get("unit") or measure.get("unit"))[:1] in "kK":
            value *= 1000
        if terminal not in values or sample.get("location") in (None, "Outlet"):
            values[terminal] = abs(value)
    register_wh, power_w = _total(found[_ENERGY]), _total(found[_POWER])
    return Reading(entry.get("timestamp"), register_wh, power_w, found[_CURRENT], is_aside=not in_series)


def _total(values: dict[int, float]) -> float | None:
    return values.get(0, sum(values.values())) if values else None
