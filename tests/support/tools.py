"""Finding outside programs and reference files, and waiting for things to happen."""

import fcntl
import os
import random
import shutil
import socket
import sys
import time
from collections import deque
from pathlib import Path

import pytest

REPOSITORY = Path(__file__).parents[2]
REFERENCE = Path(os.environ.get("GRIDHOP_REFERENCE", REPOSITORY.parent / "shared"))
EXAMPLE = REPOSITORY / "examples" / "two-sites.json"
PATIENCE_S = 60  # only a failing test waits this long
PORTS = range(20_000, 28_000)  # below those that the kernel gives to outgoing connections and to port 0
_claims = deque()


def missing(reason):
    (pytest.fail if os.environ.get("GRIDHOP_REQUIRE_TOOLS") else pytest.skip)(reason)


def tool(name):
    folders = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"], "/usr/sbin", "/usr/local/sbin"])
    return shutil.which(name, path=folders) or missing(f"{name} is not installed")


def once(folder, make):
    """Fills the folder unless an earlier run, or another test process, has."""
    folder.parent.mkdir(exist_ok=True)
    with open(f"{folder}.lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (folder / "complete").exists():
            shutil.rmtree(folder, ignore_errors=True)
            folder.mkdir()
            make(folder)
            (folder / "complete").touch()
    return folder


def reference(name):
    if not (REFERENCE / name).exists():
        pytest.skip(f"the reference file {name} is not here; set GRIDHOP_REFERENCE to its folder")
    return REFERENCE / name


def wait_for(condition, seconds=PATIENCE_S, what=None):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, f"waited {seconds} s for {what() if what else 'a condition'}"
        time.sleep(0.02)
    return result


def keep_trying(action, condition, what=None):
    """For a message that may be lost: repeats `action` until `condition` holds."""
    next_try = 0

    def tried():
        nonlocal next_try
        if time.monotonic() >= next_try:
            action()
            next_try = time.monotonic() + 0.2
        return condition()

    return wait_for(tried, what=what)


def reserve_port():
    """A TCP port that stays free until it is used, and while its server is down.

    Test processes keep out of each other's way by holding the UDP port of the same number.
    """
    if len(_claims) >= 32:  # far more than one test uses
        _claims.popleft().close()
    for port in random.SystemRandom().sample(PORTS, 100):
        claim = socket.socket(type=socket.SOCK_DGRAM)
        try:
            claim.bind(("127.0.0.1", port))
            socket.create_server(("127.0.0.1", port)).close()
        except OSError:
            claim.close()
        else:
            _claims.append(claim)
            return port
    pytest.fail(f"found no free port in {PORTS}")


def accepts_connections(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def children_of(process):
    if sys.platform != "linux":
        pytest.skip("it finds a child process through /proc")
    return [int(pid) for pid in Path(f"/proc/{process.pid}/task/{process.pid}/children").read_text().split()]
