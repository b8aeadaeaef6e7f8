"""Boots the firmware again and again, each time up to its first connection, and counts the starts that crash."""

import argparse
import sys
import tempfile
import time
from pathlib import Path

from tests.support.board import Board
from tests.support.brokers import Broker
from tests.support.tools import PATIENCE_S


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--boots", type=int, default=5000)
    boots, failed = parser.parse_args().boots, 0
    with tempfile.TemporaryDirectory() as folder:
        broker = Broker("mosquitto", Path(folder) / "broker").start()
        board = Board(Path(folder) / "board").install(broker.port, request={"mobile": True}, wiring={"plug_pin": 4})
        board.wire(4)
        try:
            for number in range(boots):
                if not _connects(board):
                    failed += 1
                    print(f"boot {number}:\n{board.console}", flush=True)
        finally:
            board.cut_power()
            broker.stop()
    print(f"{failed} of {boots:,} boots failed")
    sys.exit(bool(failed))


def _connects(board: Board) -> bool:
    (board.rig / "console").write_text("")
    process, ends_s = board.boot().process, time.monotonic() + PATIENCE_S
    while "connected to" not in board.console and process.poll() is None and time.monotonic() < ends_s:
        time.sleep(0.002)
    board.cut_power()
    return "connected to" in board.console and "Error" not in board.console


if __name__ == "__main__":
    main()
