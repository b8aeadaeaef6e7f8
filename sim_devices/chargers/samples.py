"""What a simulated charger's meter says, with each quirk."""

from typing import Any

from sim_devices.chargers.outlet import Outlet, Transaction
from sim_devices.chargers.traits import ChargerTraits

REGISTER, POWER, CURRENT = "Energy.Active.Import.Register", "Power.Active.Import", "Current.Import"
PERIODIC = "Sample.Periodic"
BATTERY_VOLTS = 400

Sample = tuple[str, float, str, str]  # measurand, value, unit and phase


def sampled_values(traits: ChargerTraits, measurands: list[str], outlet: Outlet, context: str) -> list[dict[str, Any]]:
    quirks, samples = traits.quirks, [_register(traits, outlet, context)]
    if outlet.number and ("readings_only_charging" not in quirks or any(outlet.currents_a)):
        samples += _flows(traits, outlet)
    if outlet.number and "fixed_measurands" in quirks:
        offered_w = outlet.offered_a * outlet.volts * traits.phases
        samples += [("Current.Offered", outlet.offered_a, "A", ""), ("Power.Offered", offered_w, "W", "")]
    sampled = [_written(traits, sample) for sample in samples if sample[0] in measurands]
    if "session_readings" in quirks or "aligned_on_zero" in quirks:
        return [sample | {"context": context} for sample in sampled]
    return sampled


def stop_register_wh(traits: ChargerTraits, outlet: Outlet, transaction: Transaction) -> int:
    """The `meterStop` of OCPP 1.6."""
    if "unknown_meter_stop" in traits.quirks:
        return -1
    if "stop_equals_start" in traits.quirks:
        return int(transaction.start_wh)
    return int(outlet.register_wh) - 30 * ("reading_after_stop" in traits.quirks)


def _register(traits: ChargerTraits, outlet: Outlet, context: str) -> Sample:
    quirks, energy_wh = traits.quirks, outlet.register_wh
    if context == PERIODIC:
        outlet.readings += 1
        if "session_readings" in quirks and outlet.transaction:
            energy_wh -= outlet.transaction.start_wh
        if "register_dips" in quirks and outlet.readings % 5 == 0:
            energy_wh = 0
    return (REGISTER, energy_wh / 1000, "kWh", "") if "object_values" in quirks else (REGISTER, energy_wh, "Wh", "")


def _flows(traits: ChargerTraits, outlet: Outlet) -> list[Sample]:
    quirks, currents_a = traits.quirks, outlet.currents_a[: traits.phases]
    power_w = sum(currents_a) * outlet.volts
    samples: list[Sample] = [(POWER, power_w, "W", "")]
    if "dc" in quirks:
        return [*samples, (CURRENT, power_w / BATTERY_VOLTS, "A", "")]
    if "phase_power" in quirks:
        samples = [(POWER, amps * outlet.volts, "W", f"L{n}") for n, amps in enumerate(currents_a, 1)]
    label, measured = "L{}-N" if "connector_zero" in quirks else "L{}", 1 if "first_phase_current" in quirks else 3
    samples += [(CURRENT, amps, "A", label.format(n)) for n, amps in enumerate(currents_a[:measured], 1)]
    return samples + [(CURRENT, 40.0, "A", "N")] * ("connector_zero" in quirks)


def _written(traits: ChargerTraits, sample: Sample) -> dict[str, Any]:
    measurand, value, unit, phase = sample
    is_v16 = traits.version == "1.6"
    written: dict[str, Any] = {"measurand": measurand, "value": f"{value:.3f}" if is_v16 else round(value, 3)}
    if "no_units" not in traits.quirks or unit == "kWh":
        written["unit" if is_v16 else "unitOfMeasure"] = unit if is_v16 else {"unit": unit}
    if phase:
        written["phase"] = phase
    return written
