"""The two kinds of failure that a person is told about without a traceback."""


class InputError(ValueError):
    """A file, flag or setting is wrong. The message names the place and the cause; the command exits 2."""


class RunError(RuntimeError):
    """The input is fine but the work cannot go on (no broker, a full disk). The command exits 1."""
