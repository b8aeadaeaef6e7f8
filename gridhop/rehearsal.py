"""`gridhop simulate --chargers`: the configuration, the replay, and what is printed and written."""

import argparse

from msgspec.structs import asdict, replace

from aggregator_service.errors import InputError
from aggregator_service.settings.config import Config, load_config
from aggregator_service.settings.files import check_writable, write_atomically
from gridhop.extras import require
from gridhop.terminal import err, out, print_json, print_score, print_site_figures, progress
from sim_devices.replay.chargers.bays import Bay, lay_out_bays
from sim_devices.replay.chargers.configuration import configuration_text, parse_configuration
from sim_devices.replay.chargers.replay import ChargerRun, replay_through_chargers
from sim_devices.scenarios.scenario import Scenario
from sim_devices.scenarios.schedule import save_schedule

BASELINE = "equal-share"


def rehearse(scenario: Scenario, options: argparse.Namespace) -> None:
    if options.config and options.write_config:
        raise InputError("--config and --write-config: give only one of them")
    if options.report:
        require("matplotlib", "study")
        check_writable(options.report)
    try:
        bays = lay_out_bays(scenario)
        text = configuration_text(scenario, bays, options.policy)
    except InputError as error:
        raise InputError(f"{options.scenario}: {error}") from None
    config = load_config(options.config) if options.config else parse_configuration(text)
    if "policy" in options.given:
        config = _under_policy(config, options.policy)
    if options.write_config:
        if options.write_config.exists():
            raise InputError(f"{options.write_config}: it exists already; remove it, or choose another name")
        write_atomically(options.write_config, text)
        err.print(f"Wrote {options.write_config}.")
    policy, run = config.sites[0].policy or config.policy, _replay(scenario, bays, config, options.faults)
    if options.schedule:
        save_schedule(run.schedule, options.schedule)
    if options.json:
        extras = {"chargers": len(bays), "faults": run.faults}
        print_json({"policy": policy, **asdict(run.score), **asdict(run.figures), **extras})
    else:
        _print(policy, run, len(bays))
    if options.report:
        from site_studies.reports.rehearsal_report import report

        runs = {policy: run}
        if policy != BASELINE:
            runs[BASELINE] = _replay(scenario, bays, _under_policy(config, BASELINE), options.faults)
        write_atomically(options.report, report(options.scenario.name, scenario, runs, len(bays)))
        err.print(f"Wrote {options.report}.")


def _under_policy(config: Config, policy: str) -> Config:
    return replace(config, policy=policy, sites=tuple(replace(site, policy=None) for site in config.sites))


def _replay(scenario: Scenario, bays: list[Bay], config: Config, fault_seed: int | None) -> ChargerRun:
    with progress("slot", scenario.slots) as on_slot:
        return replay_through_chargers(scenario, bays, config, fault_seed, on_slot)


def _print(policy: str, run: ChargerRun, chargers: int) -> None:
    figures = run.figures
    out.print(f"policy    {policy}")
    out.print(f"chargers  {chargers:,}, each sent {figures.profiles_per_day:,.0f} limits a day while a car is there")
    print_score(run.score)
    print_site_figures(run.score)
    out.print(f"drawn     {figures.drawn_kwh:,.2f} kWh for {figures.energy_cost:,.2f}, without any demand charge")
    out.print(f"billed    {figures.billed_kwh:,.2f} kWh for {figures.billed_cost:,.2f}")
    out.print(f"peak      {figures.peak_kw:,.1f} kW, billed as {figures.billed_peak_kw:,.1f} kW")
    out.print(f"overload  {figures.overload_s:,.0f} s")
    shares = {"ready-by times": figures.kept_ready, "costs": figures.kept_cost}
    if kept := [f"{share:.0%} of the {what}" for what, share in shares.items() if share is not None]:
        out.print(f"kept      {' and '.join(kept)} first shown to drivers")
    if run.faults:
        out.print(f"faults    {', '.join(f'{kind}: {count}' for kind, count in sorted(run.faults.items()))}")
