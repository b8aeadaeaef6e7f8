"""The file `driver-cards.json` (format 1), which the dashboard and `gridhop drivers` both read and change."""

import fcntl
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import msgspec

from aggregator_service.errors import InputError
from aggregator_service.settings.documents import read_json, to_record
from aggregator_service.settings.files import write_atomically
from site_portal.billing.register import FORMAT, Register


class RegisterFile:
    def __init__(self, state_dir: str) -> None:
        self._path = Path(state_dir) / "driver-cards.json"

    def read(self) -> Register:
        if not self._path.exists():
            return Register()
        data = read_json(self._path)
        if (found := data.get("format") if isinstance(data, dict) else None) != FORMAT:
            is_newer = isinstance(found, int) and found > FORMAT
            cause = f"a newer Gridhop wrote it, in format {found}" if is_newer else "it is not a list of drivers"
            raise InputError(f"{self._path}: {cause}; this version reads format {FORMAT}")
        register = to_record(data, Register, self._path)
        try:
            register.check()
        except InputError as error:
            raise InputError(f"{self._path}: {error}") from error
        return register

    @contextmanager
    def change(self) -> Iterator[Register]:
        """Yields the register, and saves it unless the block fails. Other processes wait, so do not await in it."""
        try:
            lock = self._path.with_suffix(".lock").open("a")
        except OSError as error:
            hint = "; run `gridhop init` first" * (not self._path.parent.exists())
            raise InputError(f"{self._path}: cannot write it: {error.strerror}{hint}") from error
        with lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            yield (register := self.read())
            write_atomically(self._path, msgspec.json.format(msgspec.json.encode(register)) + b"\n", private=True)
