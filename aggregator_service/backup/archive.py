"""The backup file, format 1: a ZIP archive of `manifest.json`, `gridhop.toml` and the files under `state/`.

The manifest has each file's size and SHA-256. The archive's comment is the SHA-256 of every byte before it.
"""

import hashlib
import os
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Annotated

import msgspec
from msgspec import Meta, Struct

from aggregator_service.backup.state_folder import is_backed_up
from aggregator_service.errors import InputError, RunError
from aggregator_service.protocol.messages import Date

FORMAT = 1
KIND = "gridhop-backup"
MANIFEST, CONFIG, STATE = "manifest.json", "gridhop.toml", "state/"
MAX_MANIFEST_BYTES = 2**25
MAX_FILE_BYTES = 2**36
SEAL_BYTES = 64
CHUNK_BYTES = 2**20

_UNREADABLE = (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, ValueError, OSError, OverflowError)


class Entry(Struct, frozen=True):
    bytes: Annotated[int, Meta(ge=0, le=MAX_FILE_BYTES)]
    sha256: str


class _Heading(Struct, frozen=True):
    kind: str = ""
    format: int = 0


class Manifest(Struct, frozen=True):
    kind: str
    format: int
    made_s: Date
    files: dict[str, Entry]


def write(path: Path, sources: Iterable[tuple[str, IO[bytes]]], made_s: float) -> None:
    """Write a new file that only its owner can read. `sources` gives each member's name and content."""
    with open(path, "x+b", opener=_private) as file:
        with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
            files = {}
            for name, source in sources:
                with archive.open(name, "w", force_zip64=True) as member:
                    files[name] = _copy(source, member, MAX_FILE_BYTES)
            archive.writestr(MANIFEST, msgspec.json.encode(Manifest(KIND, FORMAT, made_s, files)))
            archive.comment = bytes(SEAL_BYTES)
        file.write(_seal(file))
        file.flush()
        os.fsync(file.fileno())


def looks_like_backup(path: Path) -> bool:
    """Whether the file starts as a backup does, even if it is cut off."""
    with path.open("rb") as file:
        head = file.read(30 + len(CONFIG))
    return head.startswith(b"PK") and head.endswith(CONFIG.encode())


class Backup:
    """An open backup file. Whatever is wrong with the file raises an `InputError` that names the cause."""

    def __init__(self, path: Path, file: IO[bytes]) -> None:
        self.path, self._file = path, file
        try:
            self._zip = zipfile.ZipFile(file)
        except _UNREADABLE:
            if looks_like_backup(path):
                raise self.damaged("its end is missing or unreadable, as after an unfinished copy") from None
            raise self._foreign() from None
        self.manifest = self._read_manifest()
        self._check_members()

    @property
    def seal(self) -> str:
        return self._zip.comment.decode(errors="replace")

    def damaged(self, cause: str) -> InputError:
        return InputError(f"{self.path}: the backup is damaged: {cause}")

    def extract(self, name: str, target: Path | None) -> None:
        """Check a member against the manifest, and write it to `target` unless that is None."""
        entry = self.manifest.files[name]
        if target:
            for folder in reversed(target.parents):
                folder.mkdir(mode=0o700, exist_ok=True)
        with open(target or os.devnull, "wb", opener=_private) as copy:
            digest, size = hashlib.sha256(), 0
            for chunk in self._chunks(name):
                digest.update(chunk)
                size += copy.write(chunk)
        if Entry(size, digest.hexdigest()) != entry:
            raise self.damaged(f"{name} does not match its checksum")

    def check_seal(self) -> None:
        if len(self._zip.comment) != SEAL_BYTES or _seal(self._file) != self._zip.comment:
            raise self.damaged("it does not match its checksum")

    def _chunks(self, name: str) -> Iterator[bytes]:
        """A member's content. `zipfile` gives no more than the member's stated size."""
        info = self._zip.getinfo(name)
        if info.flag_bits & 1 or info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise self.damaged(f"{name} is packed in an unknown way")
        try:
            with self._zip.open(info) as member:
                while chunk := member.read(CHUNK_BYTES):
                    yield chunk
        except _UNREADABLE:
            raise self.damaged(f"{name} cannot be unpacked") from None

    def _read_manifest(self) -> Manifest:
        if MANIFEST not in self._zip.namelist():
            raise self.damaged("its list of files is missing") if looks_like_backup(self.path) else self._foreign()
        if self._zip.getinfo(MANIFEST).file_size > MAX_MANIFEST_BYTES:
            raise self.damaged("its list of files is too long")
        text = b"".join(self._chunks(MANIFEST))
        try:
            heading = msgspec.json.decode(text, type=_Heading)
            if heading.kind == KIND and heading.format == FORMAT:
                return msgspec.json.decode(text, type=Manifest)
        except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
            if KIND.encode() in text:
                raise self.damaged(f"its list of files is unreadable ({error})") from None
            raise self._foreign() from None
        if heading.kind == KIND and heading.format > FORMAT:
            raise InputError(
                f"{self.path}: a newer release made this backup (format {heading.format}), and this one reads format "
                f"{FORMAT}; upgrade Gridhop first"
            )
        raise self._foreign()

    def _check_members(self) -> None:
        members, files = self._zip.infolist(), self.manifest.files
        for name in (*files, *(member.filename for member in members if member.filename != MANIFEST)):
            if not is_allowed(name) or any(str(folder) in files for folder in Path(name).parents):
                raise self.damaged(f"it holds a file under a name that is not allowed, {name[:100]!r}")
        sizes = {member.filename: member.file_size for member in members if member.filename != MANIFEST}
        if len(members) != len(files) + 1 or sizes != {name: entry.bytes for name, entry in files.items()}:
            raise self.damaged("its files, or their sizes, are not those that it lists")
        if CONFIG not in files:
            raise self.damaged(f"it has no {CONFIG}")

    def _foreign(self) -> InputError:
        return InputError(f"{self.path}: this is not a Gridhop backup; `gridhop backup` makes one")


@contextmanager
def opened(path: Path) -> Iterator[Backup]:
    if not os.path.isfile(path):
        raise InputError(f"{path}: " + ("it is not a file" if os.path.exists(path) else "there is no such file"))
    try:
        file = path.open("rb")
    except OSError as error:
        raise InputError(f"{path}: cannot read it: {error.strerror}") from error
    with file:
        yield Backup(path, file)


def is_allowed(name: str) -> bool:
    """Whether a member's name is one that a backup can have, and so stays within the state folder."""
    parts = name.split("/")
    is_plain = name.isprintable() and "\\" not in name and len(parts) <= 16
    is_plain = is_plain and all(part not in ("", ".", "..") and len(part.encode()) < 256 for part in parts)
    return name == CONFIG or (is_plain and name.startswith(STATE) and is_backed_up(name.removeprefix(STATE)))


def _copy(source: IO[bytes], target: IO[bytes], most_bytes: int) -> Entry:
    digest, size = hashlib.sha256(), 0
    while chunk := source.read(CHUNK_BYTES):
        digest.update(chunk)
        size += target.write(chunk)
        if size > most_bytes:
            raise RunError(f"{source.name}: too large for a backup, which takes {most_bytes // 2**30} GiB a file")
    return Entry(size, digest.hexdigest())


def _seal(file: IO[bytes]) -> bytes:
    """The checksum of all but the last `SEAL_BYTES`. Leaves the file at those bytes."""
    left, digest = file.seek(0, os.SEEK_END) - SEAL_BYTES, hashlib.sha256()
    file.seek(0)
    while chunk := file.read(min(left, CHUNK_BYTES)):
        digest.update(chunk)
        left -= len(chunk)
    return digest.hexdigest().encode()


def _private(name: str, flags: int) -> int:
    return os.open(name, flags, 0o600)
