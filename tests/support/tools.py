"""Finding outside programs and reference files, and waiting for things to happen."""

import os
import shutil
import socket
import sys
import time
from pathlib import Path

import pytest

REPOSITORY = Path(__file__).parents[2]
REFERENCE = Path(os.environ.get("GRIDHOP_REFERENCE", REPOSITORY.parent / "shared"))
EXAMPLE = REPOSITORY / "examples" / "two-sites.json"


def missing(reason):
    (pytest.fail if os.environ.get("GRIDHOP_REQUIRE_TOOLS") else pytest.skip)(reason)


def tool(name):
    folders = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"], "/usr/sbin", "/usr/local/sbin"])
    return shutil.which(name, path=folders) or missing(f"{name} is not installed")


def reference(name):
    if not (REFERENCE / name).exists():
        pytest.skip(f"the reference file {name} is not here; set GRIDHOP_REFERENCE to its folder")
    return REFERENCE / name


def wait_for(condition, seconds=20, what=None):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, f"waited {seconds} s for {what() if what else 'a condition'}"
        time.sleep(0.02)
    return result


def accepts_connections(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def children_of(process):
    if sys.platform != "linux":
        pytest.skip("it finds a child process through /proc")
    return [int(pid) for pid in Path(f"/proc/{process.pid}/task/{process.pid}/children").read_text().split()]
