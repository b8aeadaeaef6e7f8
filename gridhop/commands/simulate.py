"""`gridhop simulate`: replays a scenario under one policy, offline, through an MQTT broker, or through chargers."""

import argparse
from contextlib import nullcontext
from pathlib import Path

from msgspec.structs import asdict

from aggregator_service.errors import InputError
from aggregator_service.mqtt.broker_address import is_loopback, parse_url
from aggregator_service.scheduling.policies import DEFAULT_POLICY, POLICIES, policy_named
from aggregator_service.settings.files import check_writable
from gridhop.extras import require
from gridhop.terminal import Given, err, out, print_json, print_score, print_site_figures, progress, within
from sim_devices.replay.offline import replay
from sim_devices.scenarios.scenario import Scenario, load_scenario
from sim_devices.scenarios.schedule import Row, save_schedule
from sim_devices.scenarios.score import score


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("scenario", type=Path, metavar="SCENARIO")
    parser.set_defaults(given=())
    parser.add_argument(
        "--policy", default=DEFAULT_POLICY, action=Given, help=f"{', '.join(POLICIES)}; default: %(default)s"
    )
    parser.add_argument("--schedule", type=Path, metavar="OUT.csv", help="write the schedule")
    parser.add_argument("--json", action="store_true", help="print the result as one JSON object")
    parser.add_argument("--live", action="store_true", help="run through an MQTT broker, one connection per device")
    parser.add_argument(
        "--slot-seconds", type=within(float, 0, 86_400), metavar="S", help="the least real time a live slot takes"
    )
    parser.add_argument("--broker", metavar="URL", help="mqtt://[user:password@]host:port; default: the embedded one")
    parser.add_argument("--ca", type=Path, metavar="FILE", help="the CA certificate of an mqtts:// broker")
    add = parser.add_argument_group("through chargers").add_argument
    add("--chargers", action="store_true", help="run a whole installation in virtual time, with simulated chargers")
    add("--faults", type=within(int, 0, 2**31), metavar="SEED", help="add restarts, lost links and quirky chargers")
    add("--write-config", type=Path, metavar="OUT.toml", help="write the installation's configuration")
    add("--config", type=Path, metavar="FILE", help="use this configuration, edited from that of --write-config")
    add("-o", "--report", type=Path, metavar="OUT.html", help="write a report with plots, beside equal-share")


def run(options: argparse.Namespace) -> None:
    if options.chargers and options.live:
        raise InputError("--chargers and --live are two kinds of replay; choose one")
    if not options.chargers and (
        options.faults is not None or options.write_config or options.config or options.report
    ):
        raise InputError("--faults, --write-config, --config and --report go with --chargers")
    if not options.live and (options.broker or options.slot_seconds is not None):
        raise InputError("--broker and --slot-seconds go with --live")
    policy, scenario = policy_named(options.policy), load_scenario(options.scenario)
    if options.schedule:
        check_writable(options.schedule)
    if options.chargers:
        require("ocpp", "bridge")
        from gridhop.rehearsal import rehearse

        rehearse(scenario, options)
        return
    traffic: dict[str, int] = {}
    if options.live:
        schedule, traffic = _run_live(scenario, options)
    else:
        with progress("slot", scenario.slots) as on_slot:
            schedule = replay(scenario, policy, on_slot)
    result = score(scenario, schedule)
    if options.schedule:
        save_schedule(schedule, options.schedule)
    if options.json:
        print_json({"policy": policy.name, **asdict(result), **traffic})
        return
    out.print(f"policy    {policy.name}")
    print_score(result)
    if scenario.has_money:
        print_site_figures(result)
    if traffic:
        out.print(f"messages  {traffic['messages']:,} sent, {traffic['dropped']:,} dropped")


def _run_live(scenario: Scenario, options: argparse.Namespace) -> tuple[list[Row], dict[str, int]]:
    from gridhop.brokers.embedded import private_broker
    from gridhop.processes import run_until_stopped
    from sim_devices.replay.live.replay import replay_live

    given = parse_url(options.broker, "--broker", options.ca) if options.broker else None
    if given and not (given.tls or is_loopback(given.host)):
        err.print(f"The connection to {given} is not encrypted.")
    broker = nullcontext(given) if given else private_broker()
    with broker as address, progress("slot", scenario.slots) as on_slot:
        live = run_until_stopped(replay_live(scenario, options.policy, address, options.slot_seconds or 0, on_slot))
    if live is None:
        raise KeyboardInterrupt
    return live.schedule, {"messages": live.messages, "dropped": live.dropped}
