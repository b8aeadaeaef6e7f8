"""A simulated charger's configuration keys, under their names in OCPP 1.6 and 2.0.1."""

from sim_devices.chargers.samples import CURRENT, POWER, REGISTER
from sim_devices.chargers.traits import ChargerTraits

MEASURANDS, INTERVAL = "MeterValuesSampledData", "MeterValueSampleInterval"
FIXED_MEASURANDS = [CURRENT, "Current.Offered", REGISTER, POWER, "Power.Offered"]
KEYS_OF_VARIABLES = {
    ("SmartChargingCtrlr", "RateUnit"): "ChargingScheduleAllowedChargingRateUnit",
    ("SmartChargingCtrlr", "PeriodsPerSchedule"): "ChargingScheduleMaxPeriods",
    ("SmartChargingCtrlr", "ProfileStackLevel"): "ChargeProfileMaxStackLevel",
    ("SampledDataCtrlr", "TxUpdatedMeasurands"): MEASURANDS,
    ("SampledDataCtrlr", "TxUpdatedInterval"): INTERVAL,
}


class Settings:
    def __init__(self, traits: ChargerTraits) -> None:
        self.measurands = FIXED_MEASURANDS if "fixed_measurands" in traits.quirks else [REGISTER]
        self.reading_ms = 60_000
        self._traits = traits

    def values(self) -> dict[str, str]:
        traits = self._traits
        return {
            "ChargingScheduleAllowedChargingRateUnit": (
                "Current" if traits.unit == "A" and traits.version == "1.6" else traits.unit
            ),
            "ChargingScheduleMaxPeriods": "1" if "one_period" in traits.quirks else "24",
            "ChargeProfileMaxStackLevel": str(traits.top_level),
            "NumberOfConnectors": str(traits.connectors),
            "SupportedFeatureProfiles": "Core,RemoteTrigger,SmartCharging",
            MEASURANDS: ",".join(self.measurands),
            INTERVAL: str(self.reading_ms // 1000),
        }

    def change(self, key: str, value: str) -> str:
        """Returns the answer's status, as 1.6 names it."""
        if key == MEASURANDS and "fixed_measurands" not in self._traits.quirks:
            self.measurands = value.split(",")
        elif key == INTERVAL and value.isdigit() and int(value):
            self.reading_ms = int(value) * 1000
        else:
            return "Rejected" if key in self.values() else "NotSupported"
        return "Accepted"
