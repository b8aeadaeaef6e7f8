"""`gridhop simulate`: replays a scenario under one policy, offline or through an MQTT broker."""

import argparse
from contextlib import nullcontext
from pathlib import Path

from msgspec.structs import asdict

from aggregator_service.errors import InputError
from aggregator_service.mqtt.broker_address import is_loopback, parse_url
from aggregator_service.scheduling.policies import DEFAULT_POLICY, POLICIES, policy_named
from aggregator_service.settings.files import check_writable
from gridhop.terminal import err, out, print_json, print_score, print_site_figures, progress, within
from sim_devices.replay.offline import replay
from sim_devices.scenarios.scenario import Scenario, load_scenario
from sim_devices.scenarios.schedule import Row, save_schedule
from sim_devices.scenarios.score import score


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("scenario", type=Path, metavar="SCENARIO")
    parser.add_argument("--policy", default=DEFAULT_POLICY, help=f"{', '.join(POLICIES)}; default: %(default)s")
    parser.add_argument("--schedule", type=Path, metavar="OUT.csv", help="write the schedule")
    parser.add_argument("--json", action="store_true", help="print the result as one JSON object")
    parser.add_argument("--live", action="store_true", help="run through an MQTT broker, one connection per device")
    parser.add_argument(
        "--slot-seconds", type=within(float, 0, 86_400), metavar="S", help="the least real time a live slot takes"
    )
    parser.add_argument("--broker", metavar="URL", help="mqtt://[user:password@]host:port; default: the embedded one")
    parser.add_argument("--ca", type=Path, metavar="FILE", help="the CA certificate of an mqtts:// broker")


def run(options: argparse.Namespace) -> None:
    if not options.live and (options.broker or options.slot_seconds is not None):
        raise InputError("--broker and --slot-seconds go with --live")
    policy, scenario = policy_named(options.policy), load_scenario(options.scenario)
    if options.schedule:
        check_writable(options.schedule)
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
