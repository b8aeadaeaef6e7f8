"""What `docker compose up` would do, as local processes. Only addresses and ports differ: all stay on loopback."""

import json
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
import urllib.request

import pytest
import yaml

from tests.support.tools import REPOSITORY, reserve_port, tool, wait_for

DOCKERFILE = [
    line.split(maxsplit=1)
    for line in (REPOSITORY / "Dockerfile").read_text().replace("\\\n", "").splitlines()
    if line[:1].isupper()
]


def services(env_file=None, **variables):
    environment = {key: value for key, value in os.environ.items() if key != "GRIDHOP_HOST"} | variables
    with tempfile.NamedTemporaryFile() as empty:  # in place of a developer's own .env
        compose = [tool("docker-compose"), "--env-file", env_file or empty.name, "config"]
        return yaml.safe_load(subprocess.check_output(compose, cwd=REPOSITORY, env=environment))["services"]


def test_hadolint_passes():
    subprocess.run([tool("hadolint"), REPOSITORY / "Dockerfile"], check=True)


def test_only_the_one_setting_opens_a_port_beyond_loopback():
    def published(**variables):
        return json.dumps([service.get("ports") for service in services(**variables).values()])

    assert published().count("127.0.0.1") == 2
    assert (
        published(GRIDHOP_HOST="192.0.2.7").count("127.0.0.1"),
        "192.0.2.7" in published(GRIDHOP_HOST="192.0.2.7"),
    ) == (1, True)
    assert services(GRIDHOP_HOST="192.0.2.7")["init"]["command"][-2:] == ["--tls", "192.0.2.7"]
    assert [argument for word, argument in DOCKERFILE if word == "USER"] == ["10001"]


def test_a_real_site_takes_its_address_from_the_env_file_and_will_not_start_without():
    described = services(".env.example")
    assert described["init"]["command"][-1] == "192.168.1.20"
    assert json.dumps(described["gridhop"]["ports"]).count("192.168.1.20") == 3
    with pytest.raises(subprocess.CalledProcessError):
        services(COMPOSE_FILE="docker-compose.site.yml")


@pytest.mark.slow
def test_a_real_sites_services_come_up_healthy(tmp_path, stack):
    described, web_port = services(".env.example", GRIDHOP_HOST="127.0.0.1"), str(reserve_port())
    local = {"0.0.0.0": "127.0.0.1", "8080": web_port, "8883": str(reserve_port()), "9000": str(reserve_port())}

    def start(command):
        words = [tool("gridhop") if word == "gridhop" else localised(word, local) for word in command]
        return subprocess.Popen(words, cwd=tmp_path, stdin=subprocess.PIPE)

    assert start(described["init"]["command"]).wait() == 2
    start(["gridhop", "init", "--ask", "--tls", "127.0.0.1"]).communicate(b"yard\n3\n25\n0\n\n\n\n")
    assert start(described["init"]["command"]).wait() == 0
    (tmp_path / "gridhop.toml").write_text(localised((tmp_path / "gridhop.toml").read_text(), local))
    process = start(described["gridhop"]["command"])
    stack.callback(process.wait)
    stack.callback(process.terminate)
    wait_for(lambda: start(described["gridhop"]["healthcheck"]["test"][1:]).wait() == 0)
    wait_for(lambda: start(["gridhop", "health", "--site", "yard"]).wait() == 0)


def localised(text, local):
    for theirs, ours in local.items():
        text = text.replace(theirs, ours)
    return text


def build_image(folder):
    """Copies just what the Dockerfile copies, and runs its pip command there. Returns the folder of the programs."""
    app = folder / "app"
    app.mkdir()
    for *sources, target in (argument.split() for word, argument in DOCKERFILE if word == "COPY"):
        for source in (REPOSITORY / name for name in sources):
            if source.is_dir():
                shutil.copytree(source, app / target, ignore=shutil.ignore_patterns("__pycache__"))
            else:
                shutil.copy(source, app / target)
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", folder / "env"], check=True)
    (install,) = (
        shlex.split(argument) for word, argument in DOCKERFILE if word == "RUN" and argument.startswith("pip")
    )
    pip = [sys.executable, "-m", "pip", "--python", folder / "env/bin/python"]
    subprocess.run([*pip, *install[1:], "--quiet"], cwd=app, check=True)
    shutil.rmtree(app)
    return folder / "env/bin"


@pytest.mark.timeout(400)
@pytest.mark.slow
def test_the_services_come_up_healthy_and_cars_charge_and_move(tmp_path, stack):
    tool("mosquitto")
    described, programs, state = services(), build_image(tmp_path), tmp_path / "state"
    state.mkdir()
    web_port = str(reserve_port())
    local = {"0.0.0.0": "127.0.0.1", "8080": web_port, "8883": str(reserve_port()), "//broker": "//127.0.0.1"}
    local["9000"] = str(reserve_port())
    described["fleet"]["command"][-1] = "127.0.0.1"

    def start(name, command):
        environment = {"PATH": f"{programs}:/usr/sbin:/usr/bin:/bin", **described[name]["environment"]}
        return subprocess.Popen([localised(word, local) for word in command], cwd=state, env=environment)

    def healthy(name):
        return start(name, described[name]["healthcheck"]["test"][1:]).wait() == 0

    def initialise():
        assert start("init", described["init"]["command"]).wait() == 0
        return [(state / "gridhop-state" / name).read_bytes() for name in ("logins/depot.json", "tls/ca.pem")]

    assert initialise() == initialise()  # every `up` runs it again
    (state / "gridhop.toml").write_text(localised((state / "gridhop.toml").read_text(), local))
    lasting = sorted(
        described.keys() - {"init"}, key=lambda name: ("broker" in described[name]["depends_on"], name != "watch")
    )
    assert len(lasting) == 10
    assert not healthy("broker")
    for name in lasting:
        process = start(name, described[name]["command"])
        stack.callback(process.wait)
        stack.callback(process.terminate)
        if name == "broker":
            wait_for(lambda: healthy("broker"))
    for name in set(lasting) - {"watch"}:
        wait_for(lambda name=name: healthy(name))

    def overview(path="overview"):
        with urllib.request.urlopen(f"http://127.0.0.1:{web_port}/api/{path}") as response:
            return json.load(response)

    wait_for(lambda: (seen := overview())["counts"]["charging"] and seen["move_count"], 90)
    wait_for(lambda: [site["state"] for site in overview()["sites"]] == ["online"] * 5, what=overview)
    wait_for(lambda: any(device["mode_w"] for device in overview("devices?state=charger")["devices"]))
