"""The package as users get it, away from the checkout."""

import json
import shutil
import subprocess
import sys

import pytest

from tests.support.tools import EXAMPLE, REPOSITORY, tool


def run(*command, cwd):
    done = subprocess.run([str(part) for part in command], cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.timeout(400)
@pytest.mark.parametrize("source", ["wheel", "git"])
@pytest.mark.slow
def test_demo_and_live_replay_run_from_a_plain_install(tmp_path, source):
    copy, git = tmp_path / "source", tool("git")
    shutil.copytree(REPOSITORY, copy, ignore=shutil.ignore_patterns(".*", "build", "*.egg-info", "__pycache__"))
    if source == "wheel":
        run(sys.executable, "-m", "pip", "wheel", "--no-deps", copy, cwd=tmp_path)
        (package,) = tmp_path.glob("*.whl")
    else:
        run(git, "init", cwd=copy)
        run(git, "add", ".", cwd=copy)
        run(git, "-c", "user.name=test", "-c", "user.email=test@example.invalid", "commit", "-m", "test", cwd=copy)
        package = f"git+{copy.as_uri()}"
    run(sys.executable, "-m", "venv", "--without-pip", "env", cwd=tmp_path)
    pip = [sys.executable, "-m", "pip", "--python", tmp_path / "env/bin/python"]
    run(*pip, "install", "--no-compile", "--constraint", REPOSITORY / "constraints.txt", package, cwd=tmp_path)
    shutil.rmtree(copy)
    gridhop = tmp_path / "env/bin/gridhop"
    assert json.loads(run(gridhop, "simulate", EXAMPLE, "--live", "--json", cwd=tmp_path))["on_time"] > 0
    demo = subprocess.Popen([gridhop, "demo", "--seconds", "60"], cwd=tmp_path, stdout=subprocess.PIPE, text=True)
    charging = any("kW" in line and not line.endswith("charging 0\n") for line in demo.stdout)
    demo.terminate()
    demo.communicate()
    assert (charging, demo.returncode) == (True, 0)
