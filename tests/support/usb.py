"""A board on a serial port: a pty, Ctrl-C, restarts, and a watchdog that bites unless the flag `no-watchdog` is set."""

import contextlib
import os
import pty
import select
import socket
import threading
import time
import tty

POWER, RESET, WATCHDOG = 1, 2, 3


class Usb:
    def __init__(self, board):
        self._board = board
        self._board_end, self._host_end = pty.openpty()
        tty.setraw(self._host_end)
        os.set_blocking(self._board_end, False)
        self.port = os.ttyname(self._host_end)
        self.starts = []  # the cause of each
        self.said = b""
        self._unplugged, self._thread = threading.Event(), threading.Thread(target=self._run)

    def __enter__(self):
        self._board.build_in("raw_repl")
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._unplugged.set()
        self._thread.join()
        os.close(self._board_end)
        os.close(self._host_end)

    def _run(self):
        cause = POWER
        while not self._unplugged.is_set():
            ours, its = socket.socketpair()
            (self._board.rig / "ctrl-c").unlink(missing_ok=True)
            with ours:
                with its:
                    self._board.boot("-c", "import raw_repl", terminal=its.fileno(), reset_cause=cause)
                self.starts.append(cause)
                cause = self._pass_on(ours, time.time() - 0.001)
                self._board.cut_power()

    def _pass_on(self, uart, began):
        """Until the board resets. Returns why."""
        while not self._unplugged.is_set():
            ready, _, _ = select.select([uart, self._board_end], [], [], 0.1)
            try:
                if self._board_end in ready:
                    if b"\x03" in (typed := os.read(self._board_end, 4096)):
                        self._board.set("ctrl-c")
                    uart.sendall(typed)
                if uart in ready and not (printed := uart.recv(4096)):
                    return RESET
            except ConnectionError:
                return RESET
            if uart in ready:
                self.said += printed
                with contextlib.suppress(BlockingIOError):  # nobody listens
                    os.write(self._board_end, printed)
            elif not ready and self._is_starved(began):
                return WATCHDOG
        return POWER

    def _is_starved(self, began):
        armed = [event for event in self._board.events("watchdog") if event[0] >= began]
        if not armed or (self._board.rig / "no-watchdog").exists():
            return False
        armed_at, timeout_ms = armed[-1]
        return time.time() > max([armed_at, *self._board.rounds()]) + int(timeout_ms) / 1000
