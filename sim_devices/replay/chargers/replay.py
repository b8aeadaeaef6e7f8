"""Plays a scenario through a whole installation, and takes its figures."""

import logging
import random
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from msgspec import Struct
from msgspec.structs import replace

from aggregator_service.errors import InputError
from aggregator_service.settings.config import Config
from sim_devices.chargers.traits import ChargerTraits
from sim_devices.faults.machines import SiteMachine
from sim_devices.replay.calendar import start_s
from sim_devices.replay.chargers import figures
from sim_devices.replay.chargers.bays import Bay
from sim_devices.replay.chargers.configuration import site_names
from sim_devices.replay.chargers.drivers import Drivers, Visit
from sim_devices.replay.chargers.installation import Installation
from sim_devices.replay.chargers.mishaps import Mishaps, with_quirks
from sim_devices.replay.chargers.power_log import PowerLog
from sim_devices.replay.chargers.surroundings import Surroundings
from sim_devices.scenarios.bill import energy_cost
from sim_devices.scenarios.scenario import Scenario
from sim_devices.scenarios.schedule import Row
from sim_devices.scenarios.score import Outcome, Score, sum_up

LEAD_MS = 600_000  # before the first slot, in which the chargers connect
TAIL_MS = 1_800_000  # after the last slot, in which the last charges are recorded
DAY_MS = 86_400_000
MAX_DAYS = 800
MAX_REQUESTS = 100_000


class ChargerRun(Struct, frozen=True):
    score: Score
    figures: figures.InstallationFigures
    outcomes: list[Outcome]
    schedule: list[Row]
    faults: dict[str, int]


def replay_through_chargers(
    scenario: Scenario,
    bays: Sequence[Bay],
    config: Config,
    fault_seed: int | None = None,
    on_slot: Callable[[int], None] = lambda _done: None,
) -> ChargerRun:
    """`config` must have the scenario's sites, and a charger for each bay."""
    _check(scenario, bays, config)
    with _without_logs():
        replay = ChargerReplay(scenario, bays, config, fault_seed)
        try:
            for slot in range(1, scenario.slots + 1):
                replay.installation.run_until(replay.slot_ms(slot))
                on_slot(slot)
            replay.installation.run_until(replay.slot_ms(scenario.slots) + TAIL_MS)
            return replay.result()
        finally:
            for machine in replay.installation.machines.values():
                machine.store.close()


class ChargerReplay:
    def __init__(self, scenario: Scenario, bays: Sequence[Bay], config: Config, fault_seed: int | None) -> None:
        self._scenario, self._slot_ms = scenario, round(scenario.slot_minutes * 60_000)
        self._logs = {
            site.id: PowerLog(site, [bay for bay in bays if bay.kind.site == site.id], LEAD_MS, self._slot_ms)
            for site in scenario.sites
        }
        log_of, names = {bay.id: self._logs[bay.kind.site] for bay in bays}, site_names(scenario)
        rng, fault_rng = random.Random(0), random.Random(fault_seed)
        traits = {bay.id: _traits(bay, number) for number, bay in enumerate(bays)}
        if fault_seed is not None:
            traits = {id: with_quirks(each, fault_rng) for id, each in traits.items()}
        self.installation = installation = Installation(
            config,
            traits,
            start_s(scenario) - LEAD_MS / 1000,
            lambda id, draw_w, now_ms: log_of[id].note_draw(id, draw_w, now_ms),
            random.Random(0),
        )
        for site in scenario.sites:
            surroundings = Surroundings(scenario, site, installation, self._logs[site.id], self.slot_ms)
            surroundings.start(config.site(names[site.id]), rng)
        self.drivers = Drivers(scenario, installation, self.slot_ms)
        for bay in bays:
            installation.timeline.start(self.drivers.use(bay, log_of[bay.id]))
        self._first_registers_wh = self._registers_wh()
        self._mishaps = Mishaps(installation, fault_rng)
        if fault_seed is not None:
            installation.timeline.start(self._mishaps.strike_until(self.slot_ms(scenario.slots)))

    def slot_ms(self, boundary: int) -> int:
        return LEAD_MS + boundary * self._slot_ms

    def result(self) -> ChargerRun:
        scenario = self._scenario
        visits = [self.drivers.visits[request.id] for request in scenario.requests]
        outcomes = [figures.outcome_of(scenario, visit, self.slot_ms) for visit in visits]
        score = replace(sum_up(scenario, outcomes, figures.delivered_kwh(visits)), empty=figures.count_empty(visits))
        schedule = figures.schedule_of(scenario, visits)
        return ChargerRun(score, self._figures(visits), outcomes, schedule, dict(self._mishaps.counts))

    def _registers_wh(self) -> int:
        outlets = (outlet for socket in self.installation.sockets.values() for outlet in socket.charger.outlets)
        return sum(outlet.cleared_wh + int(outlet.register_wh) for outlet in outlets)

    def _figures(self, visits: Sequence[Visit]) -> figures.InstallationFigures:
        scenario, installation, delivered = self._scenario, self.installation, figures.delivered_kwh(visits)
        sites = {site.id: site for site in scenario.sites}
        billed = [row for site in installation.sites.values() for row in site.finished()]
        true_cost = sum(energy_cost(sites[id], slot, kwh, scenario.slot_hours) for (id, slot), kwh in delivered.items())
        writes = sum(socket.charger.profiles.writes for socket in installation.sockets.values())
        car_days = sum(visit.left_ms - visit.plugged_ms for visit in visits) / DAY_MS
        kept_ready, kept_cost = figures.promises_kept(scenario, visits, delivered)
        return figures.InstallationFigures(
            billed_kwh=sum(row.delivered_wh for row in billed) / 1000,
            billed_cost=round(sum(row.cost or 0 for row in billed), 4),
            drawn_kwh=round(sum(delivered.values()), 3),
            energy_cost=round(true_cost, 4),
            overload_s=sum(log.overload_ms for log in self._logs.values()) / 1000,
            profiles_per_day=round(writes / car_days, 1) if car_days else 0,
            kept_ready=kept_ready,
            kept_cost=kept_cost,
            register_kwh=(self._registers_wh() - self._first_registers_wh) / 1000,
            misbilled_kwh=figures.misbilled_kwh(visits, billed),
            billed_peak_kw=max(map(_billed_peak_kw, installation.sites.values())),
            peak_kw=round(max(figures.peak_kw(scenario, site, delivered) for site in scenario.sites), 3),
        )


def _billed_peak_kw(machine: SiteMachine) -> float:
    assert machine.site
    months = machine.site.accounts.months
    return max(months.with_figures(name).peak_w for name in months.stored) / 1000


def _traits(bay: Bay, number: int) -> ChargerTraits:
    """Every second charger speaks OCPP 2.0.1. A car without a card waits for the bridge to start its charge."""
    return ChargerTraits(
        version="2.0.1" if number % 2 else "1.6",
        max_a=bay.kind.max_a,
        phases=len(bay.kind.phases),
        volts=bay.kind.volts,
        step_a=bay.kind.step_a,
        quirks=frozenset({"needs_remote_start"}),
    )


def _check(scenario: Scenario, bays: Sequence[Bay], config: Config) -> None:
    if (days := scenario.slots * scenario.slot_hours / 24) > MAX_DAYS:
        raise InputError(f"slots: they last {days:,.0f} days; a replay through chargers takes at most {MAX_DAYS}")
    if scenario.slot_minutes * 60 % 1 or scenario.slot_minutes < 1:
        raise InputError("slot_minutes: a replay through chargers needs at least a minute, in whole seconds")
    if len(scenario.requests) > MAX_REQUESTS:
        raise InputError(f"requests: a replay through chargers takes at most {MAX_REQUESTS:,}")
    if config.speed != 1 or config.relays:
        raise InputError("the configuration: a replay through chargers has no `speed` and no relays")
    for name in site_names(scenario).values():
        config.site(name)
    if missing := {bay.id for bay in bays} - {charger.id for charger in config.chargers}:
        raise InputError(f"the configuration lacks the charger {min(missing)}; start from that of --write-config")


@contextmanager
def _without_logs() -> Iterator[None]:
    """The installation's log is for its operator, and would bury the progress."""
    before = logging.root.manager.disable
    logging.disable(logging.WARNING)
    try:
        yield
    finally:
        logging.disable(before)
