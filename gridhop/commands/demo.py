import argparse
import asyncio
import tempfile
from contextlib import ExitStack
from pathlib import Path

from aggregator_service.scheduling.policies import DEFAULT_POLICY, POLICIES
from gridhop import installation
from gridhop.brokers import run_broker
from gridhop.demo_setup import demo_config
from gridhop.logins import OPERATOR, Logins
from gridhop.processes import child, free_port, gridhop_command, run_until_stopped, until_first_ends, watch
from gridhop.site_view import SiteView
from gridhop.terminal import within
from sim_devices.fleet import Fleet, endless_traffic


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--policy", choices=POLICIES, default=DEFAULT_POLICY, help="default: %(default)s")
    parser.add_argument("--speed", type=within(int, 1, 2000), default=360, help="times real time; default: %(default)s")
    parser.add_argument("--seed", type=within(int, 0, 2**32), default=1)
    parser.add_argument("--seconds", type=within(float, 0, 1e9), help="stop after this long; default: at Ctrl-C")


def run(options: argparse.Namespace) -> None:
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="gridhop-")))
        path, url = folder / "gridhop.toml", f"mqtt://127.0.0.1:{free_port()}"
        config = installation.create(path, demo_config(url, options.policy, options.speed, options.seed))
        logins = Logins(config)
        brokers = logins.brokers(OPERATOR)
        children = {"the broker": stack.enter_context(run_broker(config, mosquitto=False))}
        for site in config.sites:
            command = gridhop_command("serve", "--config", path, "--site", site.id, "--quiet")
            children[f"site {site.id}"] = stack.enter_context(child(command))
        view = SiteView(f"Gridhop demo: policy {options.policy}, {options.speed} times real time. Ctrl-C stops it.")
        fleet = Fleet(config, logins.brokers)
        timer = asyncio.sleep(1e9 if options.seconds is None else options.seconds)
        run_until_stopped(
            until_first_ends(fleet.run(endless_traffic(config)), view.run(brokers), watch(children), timer)
        )
