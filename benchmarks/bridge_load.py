"""Measures a bridge's CPU use with 1,000 charging chargers, against a bare aiohttp server that only acknowledges."""

import argparse
import asyncio
import base64
import json
import sys
import tempfile
import time
from collections import Counter
from contextlib import ExitStack
from pathlib import Path

import aiohttp
from aiohttp import web

from benchmarks.measure import cpu_s, peak_resident_mb
from device_bridges.ocpp.charger_clock import utc_text
from gridhop import installation
from gridhop.brokers.configured import Broker
from gridhop.logins import Logins
from gridhop.processes import child, free_port, gridhop_command
from sim_devices.device import allow_connections

READING_S = 10
WARM_UP_S = 45


def bare_server(port: int) -> None:
    async def acknowledge(request: web.Request) -> web.WebSocketResponse:
        socket = web.WebSocketResponse(protocols=["ocpp1.6"], compress=False)
        await socket.prepare(request)
        async for message in socket:
            await socket.send_str(json.dumps([3, json.loads(message.data)[1], {}]))
        return socket

    app = web.Application()
    app.router.add_get("/{id}", acknowledge)
    web.run_app(app, host="127.0.0.1", port=port, print=None, access_log=None, backlog=1024)


async def play(session: aiohttp.ClientSession, url: str, password: str, delay_s: float, profiles: Counter[str]) -> None:
    """Simulate a charger that accepts every command, with a car that draws 16 A."""
    await asyncio.sleep(delay_s)
    login = base64.b64encode(f"{url.rpartition('/')[2]}:{password}".encode()).decode()
    async with session.ws_connect(url, protocols=["ocpp1.6"], headers={"Authorization": f"Basic {login}"}) as socket:

        async def listen() -> None:
            async for message in socket:
                kind, id, action, *_ = json.loads(message.data)
                if kind == 2:
                    profiles[url] += action == "SetChargingProfile"
                    await socket.send_json([3, id, {"status": "Accepted"}])

        listening = asyncio.create_task(listen())
        await socket.send_json([2, "b", "BootNotification", {"chargePointVendor": "v", "chargePointModel": "m"}])
        start = {"connectorId": 1, "idTag": "t", "meterStart": 0, "timestamp": utc_text(time.time())}
        await socket.send_json([2, "s", "StartTransaction", start])
        began_s, register_wh = time.monotonic(), 0
        while not listening.done():
            register_wh += 1
            await asyncio.sleep(began_s + register_wh * READING_S - time.monotonic())
            samples = [{"value": str(30 * register_wh)}, {"value": "11040", "measurand": "Power.Active.Import"}]
            for measurand, value in (("Current.Import", "16"), ("Voltage", "230")):
                samples += [{"value": value, "measurand": measurand, "phase": f"L{n}"} for n in (1, 2, 3)]
            values = [{"timestamp": utc_text(time.time()), "sampledValue": samples}]
            await socket.send_json([2, "m", "MeterValues", {"connectorId": 1, "meterValue": values}])
        raise RuntimeError(f"{url} was disconnected")


async def measure(
    passwords: dict[str, str], servers: dict[int, int], seconds: float
) -> tuple[list[float], Counter[str]]:
    """Load both servers at once, so that they share the machine's conditions.

    `servers` maps each port to its process id.
    """
    profiles: Counter[str] = Counter()
    async with aiohttp.ClientSession(connector=aiohttp.TCPConnector(limit=0)) as session, asyncio.TaskGroup() as group:
        tasks = [
            group.create_task(play(session, f"ws://127.0.0.1:{port}/{id}", password, delay_s, profiles))
            for turn, port in enumerate(servers)
            for number, (id, password) in enumerate(passwords.items())
            for delay_s in [5 + READING_S * (number + turn / 2) / len(passwords)]
        ]
        await asyncio.sleep(WARM_UP_S)
        profiles.clear()
        before_s = [cpu_s(pid) for pid in servers.values()]
        await asyncio.sleep(seconds)
        used_s = [cpu_s(pid) - began_s for pid, began_s in zip(servers.values(), before_s, strict=True)]
        for task in tasks:
            task.cancel()
    return used_s, profiles


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--chargers", type=int, default=1000)
    parser.add_argument("--seconds", type=float, default=300)
    parser.add_argument("--bare", type=int, help=argparse.SUPPRESS)
    options = parser.parse_args()
    allow_connections(2 * options.chargers)
    if options.bare:
        return bare_server(options.bare)
    ids, (port, bare_port) = [f"cp-{number}" for number in range(options.chargers)], (free_port(), free_port())
    lines = ["format = 1", "fleet.devices = 0", f'ocpp.listen = "127.0.0.1:{port}"']
    lines += [f'broker.url = "mqtt://127.0.0.1:{free_port()}"']
    lines += [f'[[sites]]\nid = "yard"\ncap_kw = 1e6\ncircuits = [{{ id = "main", max_a = {16 * len(ids)} }}]']
    lines += [f'[[chargers]]\nid = "{id}"\nsite = "yard"\nmax_a = 16' for id in ids]
    with ExitStack() as stack:
        path = Path(stack.enter_context(tempfile.TemporaryDirectory())) / "gridhop.toml"
        config = installation.create(path, "\n".join(lines))
        stack.enter_context(Broker(config).run())
        _, bridge = (
            stack.enter_context(child(gridhop_command(name, "-c", path, "--quiet"))) for name in ("serve", "bridge")
        )
        bare = stack.enter_context(child([sys.executable, "-m", __spec__.name, "--bare", str(bare_port)]))
        passwords = {id: Logins(config).get(id).password for id in ids}
        (ours_s, bare_s), profiles = asyncio.run(
            measure(passwords, {port: bridge.pid, bare_port: bare.pid}, options.seconds)
        )
        print(f"{len(ids):,} chargers for {options.seconds:g} s: the bridge took {peak_resident_mb(bridge.pid):.0f} MB")
    share, bare_share = ours_s / options.seconds, bare_s / options.seconds
    print(f"  {share:.1%} of a core against {bare_share:.1%}: {share / bare_share:.2f} times")
    per_day = profiles.total() / len(ids) * 86_400 / options.seconds
    print(f"  {len(+profiles):,} chargers had their limits renewed, with {per_day:.0f} profiles a day each")
    return None


if __name__ == "__main__":
    main()
