"""Fuses at a live site. The numbered cases are from the field."""

import json

import pytest

from aggregator_service.circuits.tree import Circuit
from aggregator_service.scheduling.policies import POLICIES
from aggregator_service.settings.meters import MeterSettings
from aggregator_service.settings.wiring import WiringSettings
from gridhop.installation import template
from tests.support.builders import LEASE_MS, SiteDriver, need, report
from tests.support.yard import Yard

every_policy = pytest.mark.parametrize("policy", POLICIES)
ONE_PHASE_W = [230 * amperes for amperes in range(6, 17)]
THREE_PHASE_W = [690 * amperes for amperes in range(6, 33)]
TREE = (Circuit("main", 25), Circuit("shed", 16))


def on_phases(*phases, circuit=None):
    return {name: WiringSettings(circuit, (phase,)) for name, phase in zip("abc", phases, strict=False)}


def amperes(yard, phases=1):
    return [load.draws[-1] / 230 / phases for load in yard.loads.values()]


@every_policy
def test_case_20_cars_on_different_phases_do_not_share_and_on_one_they_do(policy):
    drawn = []
    for phases in ((1, 2, 3), (2, 2, 2)):
        yard = Yard(policy=policy, cap_w=50_000, circuits=(Circuit("main", 20),), wiring=on_phases(*phases))
        for name in "abc":
            yard.add(name).ask(20, 12, ONE_PHASE_W)
        yard.run(5)
        drawn.append(amperes(yard))
    assert drawn[0] == [16, 16, 16]
    assert 20 - 6 < sum(drawn[1]) <= 20
    assert {load.grants[-1].get("limit") for load in yard.loads.values() if load.modes[-1] < 3680} == {"main/L2"}


@every_policy
def test_case_20_a_car_ignores_the_load_on_other_phases(policy):
    meter = MeterSettings("house", worst_case_a=25, power=("0", "1", "2"), includes_devices=True)
    yard = Yard(policy=policy, cap_w=17_250, circuits=TREE, wiring=on_phases(1, 2), meters=(meter,))
    a, b = (yard.add(name).ask(20, 12, ONE_PHASE_W) for name in "ab")

    def read():
        phases_w = [230 + sum(a.draws[-1:]), 3680 + sum(b.draws[-1:]), 3680]
        yard.site.receive("house", json.dumps(phases_w).encode(), yard.now_ms)

    yard.run(120, each=read)
    assert (set(a.draws), set(b.draws)) == ({16 * 230}, {9 * 230})
    main = {"id": "main", "other_ma": [1000, 16_000, 16_000], "load_ma": [16_000, 9000, 0]}
    assert yard.supply["circuits"][0].items() >= main.items()
    assert (yard.status["tightest"], yard.status["tightest_spare_ma"]) == ("main/L2", 0)


@every_policy
def test_case_21_a_branch_and_the_main_fuse_both_hold(policy):
    wiring = {
        name: WiringSettings(circuit, (1, 2, 3)) for name, circuit in zip("abc", ("bay", "bay", "main"), strict=True)
    }
    yard = Yard(policy=policy, cap_w=100_000, circuits=(Circuit("main", 50), Circuit("bay", 32)), wiring=wiring)
    for name in "abc":
        yard.add(name).ask(60, 12, THREE_PHASE_W)
        yard.run(5)
        assert sum(amperes(yard, 3)[:2]) == 32 or name == "c"
    assert sum(amperes(yard, 3)[:2]) <= 32
    assert sum(amperes(yard, 3)) == 50


def test_a_device_of_unknown_wiring_counts_whole_on_every_phase():
    site = SiteDriver(circuits=TREE, wiring=on_phases(3))
    site.say("stranger", report(request=need(modes_w=[4600, 10_000], due_ms=2 * 10**7)))
    site.say("a", report(request=need(modes_w=[1150, 1380], due_ms=10**9)))
    assert site.grant("stranger").items() >= {"mode_w": 4600, "reason": "sharing", "limit": "main/L1"}.items()
    assert site.grant("a")["mode_w"] == 1150


def test_a_grant_names_the_limit_that_binds():
    site = SiteDriver(cap_w=5000, circuits=TREE, wiring=on_phases(1, 2, circuit="shed"))
    site.say("a", report(request=need(modes_w=[4000], due_ms=10**8)))
    assert site.grant("a").items() >= {"mode_w": 0, "reason": "too_big", "limit": "shed/L1"}.items()
    site.say("a", report(2, request=need(id="less", modes_w=[3000], due_ms=10**8)))
    site.say("b", report(request=need(modes_w=[3000], due_ms=10**9)))
    assert "limit" not in site.grant("a")
    assert site.grant("b").items() >= {"reason": "waiting", "limit": "cap"}.items()


def test_a_fuse_is_held_across_a_restart_and_only_its_own():
    settings = {"circuits": TREE, "wiring": on_phases(1, 1, 2, circuit="shed")}
    before, wish = SiteDriver(**settings), report(request=need(modes_w=[3000], due_ms=10**8))
    before.say("a", wish)
    site = SiteDriver(store=before.store, **settings)
    site.say("b", wish)
    site.say("c", wish)
    assert site.grant("b").items() >= {"mode_w": 0, "reason": "handover", "limit": "shed/L1"}.items()
    assert site.grant("c")["mode_w"] == 3000
    site.say("b", wish | {"seq": 2}, LEASE_MS + 2000)
    assert site.grant("b")["mode_w"] == 3000


def test_the_ledger_refuses_a_grant_past_a_fuse_whoever_asks():
    site = SiteDriver(circuits=TREE, wiring=on_phases(2, circuit="shed"))
    site.say("a", report(request=None))
    with pytest.raises(OverflowError, match="would pass the shed/L2"):
        site.site.ledger.grant("a", "b", 3681, 0)


def test_safe_modes_must_fit_their_fuse():
    site = SiteDriver(circuits=TREE, wiring=on_phases(1, 1, circuit="shed"))
    site.say("a", report(request=None, safe_w=2000))
    assert "shed/L1" in site.say("b", report(request=None, safe_w=2000))["devices/b/refusal/x"]["reason"]


@pytest.mark.parametrize(("balanced", "mode_w"), [(False, 2300), (True, 3680)])
def test_a_meter_without_phases_counts_whole_on_each_unless_the_load_is_balanced(balanced, mode_w):
    meter = MeterSettings("house", 10, balanced=balanced)
    site = SiteDriver(circuits=TREE, wiring=on_phases(1), meters=(meter,))
    site.site.receive("house", b"3450", 0)
    site.say("a", report(request=need(modes_w=ONE_PHASE_W, due_ms=10**8)))
    assert site.grant("a")["mode_w"] == mode_w


def test_a_meter_on_a_branch_counts_on_it_and_on_all_above_it():
    meter = MeterSettings("shed", 10, circuit="shed", phases=(2,))
    site = SiteDriver(circuits=TREE, meters=(meter,))
    site.site.receive("shed", b"2300", 0)
    site.tick(0)
    assert [circuit["other_ma"] for circuit in site.last["sites/x/supply"]["circuits"]] == [[0, 10_000, 0]] * 2
    assert site.status["base_w"] == 2300


MAIN = '{ id = "main", max_a = 25 }'
METER = 'topic = "m", worst_case_kw = 1'


@pytest.mark.parametrize(
    ("lines", "complaint"),
    [
        (
            f'circuits = [{MAIN}, {{ id = "a", max_a = 1, parent = "b" }}, {{ id = "b", max_a = 1, parent = "a" }}]',
            "sites[0].circuits[1].parent: 'a' is its own ancestor (a -> b -> a)",
        ),
        ('circuits = [{ id = "main", max_a = 1, parent = "main" }]', "'main' is its own ancestor"),
        (
            f'circuits = [{MAIN}, {{ id = "a", max_a = 1, parent = "man" }}]',
            "unknown circuit 'man'; did you mean 'main'?",
        ),
        (f"circuits = [{MAIN}, {MAIN}]", "circuits[1].id: 'main' appears twice"),
        ('circuits = [{ id = "a/b", max_a = 1 }]', "circuits[0].id: expected an id"),
        (
            f'circuits = [{MAIN}]\nwiring.heater = {{ circuit = "shed" }}',
            "wiring.heater.circuit: unknown circuit 'shed'",
        ),
        ('wiring.heater = { circuit = "shed" }', "the site has no circuits"),
        (
            f"circuits = [{MAIN}]\nwiring.heater-1 = {{ phases = [4] }}",
            "sites[0].wiring.heater-1.phases: unknown phase 4",
        ),
        (
            f'circuits = [{MAIN}]\nwiring.heater = {{ phases = ["L1"] }}',
            "wiring.heater.phases[0]: expected a whole number",
        ),
        (
            f"circuits = [{MAIN}]\nwiring.heater = {{ phase = [1] }}",
            "wiring.heater.phase: unknown key; did you mean 'phases'?",
        ),
        (f"circuits = [{MAIN}]\nsafe_modes_kw = {{ heater = 6 }}", "26.1 A on main/L1, over its 25 A"),
        (f'circuits = [{MAIN}]\nmeter = {{ {METER}, circuit = "shed" }}', "meter.circuit: unknown circuit 'shed'"),
        (
            f"meter = {{ {METER} }}\nmeters = [{{ {METER} }}]",
            "meters[0].circuit: meter already measures the whole supply",
        ),
    ],
)
def test_a_fault_in_the_wiring_is_named(cli, tmp_path, lines, complaint):
    (tmp_path / "gridhop.toml").write_text(template().replace("cap_kw = 50", f"cap_kw = 50\n{lines}", 1))
    assert complaint in cli("serve", status=2).stderr
