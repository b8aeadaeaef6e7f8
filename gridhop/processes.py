"""Child processes that end with the command that started them, and a clean stop on Ctrl-C and SIGTERM."""

import asyncio
import ctypes
import signal
import socket
import subprocess
import sys
from collections.abc import Coroutine, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import IO, Any, TypeVar

from aggregator_service.errors import RunError

Value = TypeVar("Value")
Process = subprocess.Popen[bytes]

_PR_SET_PDEATHSIG = 1


def gridhop_command(*arguments: object) -> list[str]:
    return [sys.executable, "-P", "-m", "gridhop", *map(str, arguments)]


@contextmanager
def child(command: Sequence[str], output: IO[bytes] | None = None) -> Iterator[Process]:
    """Run a child process until the block ends.

    The child has its own process session, so that Ctrl-C reaches only the parent, which stops its children in order.
    """
    # On Linux the kernel stops the child even if the parent is killed outright.
    prctl = ctypes.CDLL(None).prctl if sys.platform == "linux" else None
    process = subprocess.Popen(
        command,
        stdin=subprocess.DEVNULL,
        stdout=output,
        stderr=output,
        start_new_session=True,
        preexec_fn=(lambda: prctl(_PR_SET_PDEATHSIG, signal.SIGTERM)) if prctl else None,
    )
    try:
        yield process
    finally:
        process.terminate()
        try:
            process.wait(10)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()


async def watch(children: Mapping[str, Process]) -> None:
    """Never returns; raises when one of the children stops."""
    while True:
        for name, process in children.items():
            if process.poll() is not None:
                raise RunError(f"{name} has stopped, with status {process.returncode}")
        await asyncio.sleep(0.2)


async def until_first_ends(*work: Coroutine[Any, Any, None]) -> None:
    tasks = [asyncio.create_task(coroutine) for coroutine in work]
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        done.pop().result()
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)


def run_until_stopped(work: Coroutine[Any, Any, Value]) -> Value | None:
    """The work's result, or None if Ctrl-C or SIGTERM cancelled it."""

    async def guarded() -> Value | None:
        task = asyncio.create_task(work)

        def stop() -> None:
            if not task.cancelling():  # a second signal must not cut the clean-up short
                task.cancel()

        for number in (signal.SIGINT, signal.SIGTERM):
            asyncio.get_running_loop().add_signal_handler(number, stop)
        try:
            return await task
        except asyncio.CancelledError:
            return None

    try:
        return asyncio.run(guarded())
    finally:
        signal.signal(signal.SIGTERM, signal.default_int_handler)


def free_port(preferred: int = 0) -> int:
    try:
        with socket.create_server(("127.0.0.1", preferred)) as probe:
            port: int = probe.getsockname()[1]
            return port
    except OSError:
        if not preferred:
            raise
        return free_port()
