"""`gridhop demo`: runs a broker, five sites, a simulated fleet and the dashboard in a temporary folder."""

import argparse
import asyncio
import tempfile
from contextlib import ExitStack
from pathlib import Path

from aggregator_service.scheduling.policies import DEFAULT_POLICY, POLICIES
from gridhop import installation
from gridhop.brokers.configured import Broker
from gridhop.demo.setup import CHARGERS_SITE, demo_config
from gridhop.demo.show import Show
from gridhop.demo.view import SiteView
from gridhop.extras import BRIDGE_MODULES, DASHBOARD_MODULES, has
from gridhop.logins import OPERATOR, Logins, read_secret
from gridhop.processes import child, free_port, gridhop_command, run_until_stopped, until_first_ends, watch
from gridhop.terminal import out, within
from sim_devices import weather
from sim_devices.fleet import Fleet, device_names, endless_traffic

USUAL_PORT = 8080


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--policy", choices=POLICIES, default=DEFAULT_POLICY, help="default: %(default)s")
    add(
        "--speed", type=within(int, 1, 2000), default=360, help="speed as a multiple of real time; default: %(default)s"
    )
    add("--seed", type=within(int, 0, 2**32), default=1)
    add("--port", type=within(int, 1, 65_535), help=f"the dashboard's port; default: {USUAL_PORT}, or any free one")
    add("--seconds", type=within(float, 0, 1e9), help="stop after this long; default: at Ctrl-C")


def run(options: argparse.Namespace) -> None:
    with ExitStack() as stack:
        path = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="gridhop-"))) / "gridhop.toml"
        broker = f'url = "mqtt://127.0.0.1:{free_port()}"'
        ocpp = f'listen = "127.0.0.1:{free_port()}"' if has(BRIDGE_MODULES) else None
        config = installation.create(path, demo_config(broker, options.policy, options.speed, options.seed, ocpp))
        children = {"the broker": stack.enter_context(Broker(config).run())}
        if has(DASHBOARD_MODULES):
            from site_portal.drivers.records import DriverRecords

            port, token = options.port or free_port(USUAL_PORT), read_secret(config, "dashboard.token")
            link = DriverRecords(config).link(config.chargers[0].id if ocpp else device_names(1)[0])
            stack.enter_context(child(gridhop_command("dashboard", "-c", path, "--port", port, "--quiet")))
            out.print(f"Dashboard: http://127.0.0.1:{port}/#token={token}")
            out.print(f"A driver's page: http://127.0.0.1:{port}/d/{link}")
        else:
            out.print("For the dashboard, install the extra: pip install '.[dashboard]'")
        logins = Logins(config)
        fleet = Fleet(config, logins.brokers)
        show = Show(config, fleet, lambda site: child(gridhop_command("serve", "-c", path, "--site", site, "--quiet")))
        view = SiteView(f"Gridhop demo: policy {options.policy}, {options.speed} times real time. Ctrl-C stops it.")
        work = [
            show.run(logins.brokers(OPERATOR), lambda: fleet.run(endless_traffic(config))),
            view.run(logins.brokers(OPERATOR)),
            watch(children),
            weather.run_weather(config, CHARGERS_SITE, logins.brokers(weather.LOGIN)),
            asyncio.sleep(1e9 if options.seconds is None else options.seconds),
        ]
        if ocpp:
            from sim_devices.chargers.car_park import run_chargers

            children["the bridge"] = stack.enter_context(child(gridhop_command("bridge", "-c", path, "--quiet")))
            work.append(run_chargers(config, lambda id: logins.get(id).password))
        run_until_stopped(until_first_ends(*work))
