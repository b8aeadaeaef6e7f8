"""An installation's processes, from today's code or from a release's."""

from gridhop.processes import child


def start(stack, command, log):
    """Starts a process, which runs until `stack` closes, and must not have crashed by then."""
    stack.callback(_check, log)
    return stack.enter_context(child(command, stack.enter_context(log.open("wb"))))


def _check(log):
    assert "Traceback" not in log.read_text(), log.read_text()
