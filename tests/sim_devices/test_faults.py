"""Seeded fault trials of sites and devices: the cap holds, and is exceeded if any safety rule is removed."""

from collections import Counter

import pytest

from aggregator_service.safety.ledger import Ledger
from aggregator_service.safety.stored_holds import StoredHolds
from aggregator_service.storage.store import Store
from device_firmware.lease import Lease
from sim_devices.faults.machines import ViolationError
from sim_devices.faults.trial import run_trial


@pytest.mark.parametrize("first", range(0, 120, 40))
def test_the_cap_holds_and_every_request_finishes(first):
    counts = sum(map(run_trial, range(first, first + 40)), Counter())
    for event in (
        "requests",
        "moves",
        "faults during a move",
        "crash",
        "site crash",
        "broker",
        "partition",
        "store",
        "cap",
    ):
        assert counts[event] > 0, event


def test_a_seed_always_gives_the_same_outcome():
    assert run_trial(7) == run_trial(7)


def endless_lease(self, grant, now_ms, accept=Lease.accept):
    taken = accept(self, grant, now_ms)
    self.ends_ms = self.ends_ms and 10**12
    return taken


def any_report_will_do(self, grant, now_ms, accept=Lease.accept):
    self._serial = -1
    return accept(self, grant | {"seq": self.seq}, now_ms)


def no_settling(self, device, report, lease_ms, now_ms, original=Ledger.report):
    original(self, device, type(report)(report.boot, report.seq, report.mode_w), lease_ms, now_ms)


def holds_unsaved(self, kind, key, value, put=Store.put, **options):
    if kind != "hold":
        put(self, kind, key, value, **options)


@pytest.mark.parametrize(
    ("owner", "name", "broken"),
    [
        (Lease, "accept", endless_lease),
        (Lease, "accept", any_report_will_do),
        (Ledger, "limit_w", lambda self, *_: self.limits.cap_w),
        (Ledger, "report", no_settling),
        (Store, "put", holds_unsaved),
        (StoredHolds, "distrust", lambda *_: None),
    ],
    ids=["lease never ends", "stale grants", "raise before lower", "no settle time", "holds unsaved", "no wait"],
)
def test_without_any_one_safety_rule_the_cap_is_exceeded(monkeypatch, owner, name, broken):
    monkeypatch.setattr(owner, name, broken)
    with pytest.raises(ViolationError, match="over the cap"):
        for seed in range(300):
            run_trial(seed)
