import json
import subprocess
from contextlib import ExitStack

import pytest
from hypothesis import HealthCheck, settings

from gridhop.cli import main
from gridhop.processes import child, gridhop_command
from tests.support.board import Board
from tests.support.brokers import KINDS, Broker

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=60, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture
def stack():
    with ExitStack() as stack:
        yield stack


@pytest.fixture(params=KINDS)
def broker(request, tmp_path):
    broker = Broker(request.param, tmp_path / "broker")
    yield broker.start()
    broker.stop()


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs a command in this process, in a scratch folder."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, status=0):
        try:
            code = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            code = stop.code
        said = capsys.readouterr()
        assert code == status, said.err
        if status == 0 and "--json" in arguments:
            return json.loads(said.out)
        return subprocess.CompletedProcess(arguments, code, said.out, said.err)

    return run


@pytest.fixture
def spawn(stack, tmp_path):
    """Starts a command as a process; its `log` is a path."""
    started = []

    def start(*arguments):
        log = tmp_path / f"{arguments[0]}-{len(started)}.log"
        started.append(stack.enter_context(child(gridhop_command(*arguments), stack.enter_context(log.open("wb")))))
        started[-1].log = log
        return started[-1]

    yield start
    for process in started:
        assert "Traceback" not in process.log.read_text(), process.log.read_text()


@pytest.fixture
def board(tmp_path):
    board = Board(tmp_path / "board")
    yield board
    board.cut_power()
    assert not board.process or "Traceback" not in board.console, board.console


@pytest.fixture
def mosquitto(tmp_path):
    broker = Broker("mosquitto", tmp_path / "broker")
    yield broker.start()
    broker.stop()
