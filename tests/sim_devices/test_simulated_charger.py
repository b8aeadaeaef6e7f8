"""The simulated charger by itself: what it does on each call, and which calls it rejects."""

import json

import pytest
from ocpp.messages import get_validator

from sim_devices.chargers.charger import SimulatedCharger
from sim_devices.chargers.traits import ChargerTraits, Mischief
from sim_devices.physics.car import Car, CarTraits

NOW = "2027-01-15T08:00:00Z"
ANSWERS = {
    "BootNotification": {"status": "Accepted", "currentTime": NOW, "interval": 300},
    "StartTransaction": {"transactionId": 7, "idTagInfo": {"status": "Accepted"}},
}
both_versions = pytest.mark.parametrize("version", ["1.6", "2.0.1"])


class Bench:
    """A charger with a car, and a server that accepts everything. All that the charger sends must fit the schemas."""

    def __init__(self, version, *quirks, **traits):
        self.version, self.is_v16, self.sent, self.now_ms = version, version == "1.6", [], 0
        traits = ChargerTraits(version=version, quirks=frozenset(quirks), **traits)
        self.charger = SimulatedCharger(traits, lambda now_ms: 1.8e9 + now_ms / 1000, 0)
        self.outlet = self.charger.outlets[0]
        self.charger.connect()
        self.charger.plug_in(Car(CarTraits(top_w=32 * 690)), tag="card")
        self.run(1)

    def run(self, seconds):
        for _ in range(seconds):
            self.now_ms += 1000
            self.charger.step(self.now_ms)
            while self.charger.outbox:
                _, id, action, payload = json.loads(self.charger.outbox.pop(0))
                get_validator(2, action, self.version).validate(payload)
                self.sent.append((action, payload))
                self.charger.hear(json.dumps([3, id, ANSWERS.get(action, {})]))
        return round(self.outlet.currents_a[0], 1)

    def call(self, action, **payload):
        self.charger.hear(json.dumps([2, "1", action, payload]))
        answer = json.loads(self.charger.outbox.pop(0))[2]
        get_validator(3, action, self.version).validate(answer)
        self.run(1)
        return answer

    def limit(self, *periods, place=0, id=1, purpose="TxDefaultProfile", **more):
        steps = [{"startPeriod": start, "limit": amps} for start, amps in periods]
        schedule = {"startSchedule": NOW, "chargingRateUnit": "A", "chargingSchedulePeriod": steps}
        profile = {"stackLevel": 0, "chargingProfilePurpose": purpose, "chargingProfileKind": "Absolute"} | more
        if self.is_v16:
            profile |= {"chargingProfileId": id, "chargingSchedule": schedule}
            return self.call("SetChargingProfile", connectorId=place, csChargingProfiles=profile)["status"]
        profile |= {"id": id, "chargingSchedule": [schedule | {"id": 1}]}
        return self.call("SetChargingProfile", evseId=place, chargingProfile=profile)["status"]

    def stop(self, id=None):
        action = "RemoteStopTransaction" if self.is_v16 else "RequestStopTransaction"
        return self.call(action, transactionId=id or self.outlet.transaction.id)["status"]

    def set_operative(self, word):
        payload = {"connectorId": 1, "type": word} if self.is_v16 else {"operationalStatus": word}
        return self.call("ChangeAvailability", **payload)["status"]

    @property
    def statuses(self):
        said = (payload for action, payload in self.sent if action == "StatusNotification")
        return [payload.get("status") or payload["connectorStatus"] for payload in said]


@both_versions
def test_out_of_service_waits_for_the_stop_and_outlasts_a_reboot(version):
    bench = Bench(version)
    assert (bench.set_operative("Inoperative"), bench.run(1)) == ("Scheduled", 32)
    assert (bench.stop(99 if bench.is_v16 else "other"), bench.run(1)) == ("Rejected", 32)
    assert (bench.stop(), bench.run(1), bench.statuses[-1]) == ("Accepted", 0, "Unavailable")
    assert bench.call("Reset", type="Hard" if bench.is_v16 else "Immediate") == {"status": "Accepted"}
    bench.sent.clear()
    bench.charger.connect()
    assert (bench.run(1), bench.sent[0][0], bench.statuses[-1]) == (0, "BootNotification", "Unavailable")
    assert (bench.set_operative("Operative"), bench.statuses[-1] != "Unavailable") == ("Accepted", True)


def test_an_unlock_ends_a_transaction_of_the_old_version_and_is_refused_in_the_new():
    old, new = Bench("1.6"), Bench("2.0.1")
    assert (old.call("UnlockConnector", connectorId=1)["status"], old.run(1)) == ("Unlocked", 0)
    assert dict(old.sent)["StopTransaction"]["reason"] == "UnlockCommand"
    assert new.call("UnlockConnector", evseId=1, connectorId=1)["status"] == "OngoingAuthorizedTransaction"
    assert (new.call("Reset", type="OnIdle")["status"], new.charger.reboots) == ("Scheduled", 0)
    assert (new.stop(), new.charger.reboots) == ("Accepted", 1)


@both_versions
def test_a_foreign_default_wins_until_it_is_cleared_and_the_composite_schedule_shows_it(version):
    bench = Bench(version, "foreign_default")

    def composite():
        answer = bench.call("GetCompositeSchedule", duration=600, **{"connectorId" if bench.is_v16 else "evseId": 1})
        periods = answer["chargingSchedule" if bench.is_v16 else "schedule"]["chargingSchedulePeriod"]
        return [period["limit"] for period in periods]

    assert (bench.limit((0, 10), (100, 0)), bench.run(1), composite()) == ("Accepted", 32, [32])
    which = {"id" if bench.is_v16 else "chargingProfileId": 4711}
    assert [bench.call("ClearChargingProfile", **which)["status"] for _ in range(2)] == ["Accepted", "Unknown"]
    assert (composite(), bench.run(1), bench.run(100)) == ([10, 0], 10, 0)


def test_free_charging_obeys_only_a_limit_for_the_whole_charger():
    bench = Bench("1.6", "free_charging")
    assert (bench.limit((0, 0)), bench.run(1)) == ("Accepted", 32)
    assert (bench.limit((0, 8), id=2, purpose="ChargePointMaxProfile"), bench.run(1)) == ("Accepted", 8)
    assert "StartTransaction" not in dict(bench.sent)


@both_versions
@pytest.mark.parametrize("number", [0, 1])
def test_a_fault_cuts_the_power_and_names_its_error(version, number):
    bench = Bench(version)
    bench.charger.fault("GroundFailure", number)
    assert (bench.run(1), "Faulted" in bench.statuses, "GroundFailure" in str(bench.sent)) == (0, True, True)
    bench.charger.clear_fault(number)
    assert bench.run(1) == 32


@pytest.mark.parametrize(
    ("rule", "call"),
    [
        ("K01.FR.03", lambda bench: bench.limit((0, 6), place=1, id=2, purpose="TxProfile")),
        ("K01.FR.06", lambda bench: bench.limit((0, 6), id=2)),
        ("K01.FR.31", lambda bench: bench.limit((5, 6))),
        ("K01.FR.35", lambda bench: bench.limit((0, 6), (0, 8))),
        ("K01.FR.41", lambda bench: bench.limit((0, 6), chargingProfileKind="Relative")),
        ("K01.FR.53", lambda bench: bench.limit((0, 6), place=1, id=2)),
        ("F06.FR.12", lambda bench: bench.call("TriggerMessage", requestedMessage="StatusNotification")["status"]),
    ],
)
def test_a_call_that_breaks_a_numbered_rule_is_rejected(rule, call):
    bench = Bench("2.0.1")
    assert bench.limit((0, 16)) == "Accepted"
    assert (call(bench), list(bench.charger.broken_rules), bench.run(1)) == ("Rejected", [rule], 16)


@pytest.mark.parametrize(("kind", "at_first", "in_all"), [("drop", 0, 0), ("reorder", 0, 1), ("repeat", 1, 2)])
def test_mischief_befalls_one_kind_of_message(kind, at_first, in_all):
    bench = Bench("1.6", mischief=Mischief(kind, "StartTransaction"))
    before = [action for action, _ in bench.sent].count("StartTransaction")
    bench.run(15)
    assert (before, [action for action, _ in bench.sent].count("StartTransaction")) == (at_first, in_all)
    assert bench.statuses[-1] == "Charging"


def test_a_start_delay_holds_back_each_rise_from_zero():
    bench = Bench("1.6", start_delay_s=40)
    assert (bench.run(18), bench.run(24)) == (0, 32)
    bench.limit((0, 0))
    bench.limit((0, 16))
    assert (bench.run(18), bench.run(24)) == (0, 16)
