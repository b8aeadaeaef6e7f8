"""The demo's view in the terminal, drawn from the sites' status topics."""

import asyncio
import contextlib
from collections.abc import Sequence

from rich.console import Group
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from aggregator_service.mqtt.broker_address import BrokerAddress
from aggregator_service.mqtt.link import Link
from aggregator_service.protocol import topics
from aggregator_service.protocol.messages import RefusedError, Report, Status, decode
from gridhop.terminal import out

SHOWN_MOVES = 5


class SiteView:
    def __init__(self, heading: str) -> None:
        self._heading = heading
        self._statuses: dict[str, Status] = {}
        self._moves: list[str] = []

    async def run(self, brokers: Sequence[BrokerAddress]) -> None:
        link = Link(brokers, self._receive)
        link.subscribe([topics.of_site("+", "status"), topics.to_site("+", "report", "+")])
        try:
            await (self._draw() if out.is_terminal else self._log())
        finally:
            await link.close()

    def _receive(self, topic: str, payload: bytes, _retained: bool) -> None:
        with contextlib.suppress(RefusedError):
            match topics.levels(topic):
                case ["sites", site, "status"]:
                    self._statuses[site] = decode(payload, Status)
                case ["sites", site, "report", device] if (moving := decode(payload, Report).moving) and moving.ms:
                    self._moves.append(f"{device} moves from {site} to {moving.to}")
                    if not out.is_terminal:
                        out.print(self._moves[-1])
                    del self._moves[:-SHOWN_MOVES]

    async def _draw(self) -> None:
        with Live(console=out, auto_refresh=False) as live:
            while True:
                live.update(Group(Text(self._heading), self._table(), *map(Text, self._moves)), refresh=True)
                await asyncio.sleep(0.25)

    async def _log(self) -> None:
        out.print(self._heading)
        while True:
            await asyncio.sleep(1)
            if sites := sorted(self._statuses.items()):
                loads = "  ".join(f"{site} {s.load_w / 1000:.0f}/{s.cap_w / 1000:.0f} kW" for site, s in sites)
                out.print(f"{loads}  charging {sum(s.drawing for _, s in sites)}")

    def _table(self) -> Table:
        table = Table("Site", "Load against cap", box=None, padding=(0, 1), title=" ")
        for title in ("kW", "Charging", "Waiting", "Late"):
            table.add_column(title, justify="right")
        for site, status in sorted(self._statuses.items()):
            bar = ProgressBar(max(1, status.cap_w), status.load_w, 24, complete_style="green", finished_style="yellow")
            load = f"{status.load_w / 1000:.0f} / {status.cap_w / 1000:.0f}" if status.online else "offline"
            table.add_row(site, bar, load, *map(str, (status.drawing, status.waiting, status.late)))
        return table
