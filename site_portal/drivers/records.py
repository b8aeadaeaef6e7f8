"""The file `drivers.json` (format 1): the key that signs drivers' links, their choices and opt-outs, and transfers."""

import base64
import hmac
import secrets
from collections.abc import Collection
from pathlib import Path
from typing import Annotated

from msgspec import Meta, Struct, field

from aggregator_service.protocol.accounts import card_of
from aggregator_service.protocol.messages import encode
from aggregator_service.settings.config import Config
from aggregator_service.settings.documents import read_json, to_record
from aggregator_service.settings.files import write_atomically
from site_portal.drivers.wishes import Wish

FORMAT = 1
MAX_CHOICES = 10_000
SIGNATURE_BYTES = 15


class Transfer(Struct):
    """A request that is to continue at another site when the driver shows the same card there."""

    request: str  # the id of the request at the site that the car leaves
    to: str
    until_s: float
    energy_wh: int | None  # the energy still needed, including the trip's; None if never stated
    trip_wh: int
    due_s: float | None
    at_once: bool


class _File(Struct):
    format: Annotated[int, Meta(ge=FORMAT, le=FORMAT)]
    key: Annotated[str, Meta(min_length=32)]
    revocations: dict[str, int] = field(default_factory=dict)  # how often each device's link has been replaced
    choices: dict[str, Wish] = field(default_factory=dict)  # by card, the oldest first
    transfers: dict[str, Transfer] = field(default_factory=dict)  # by card
    opted_out: dict[str, bool] = field(default_factory=dict)  # by card, the oldest first; False after opting back in

    def __post_init__(self) -> None:
        """A file may hold one card in several spellings, of which the latest entry counts."""
        self.choices = {card_of(tag): wish for tag, wish in self.choices.items()}
        self.transfers = {card_of(tag): transfer for tag, transfer in self.transfers.items()}
        self.opted_out = {card_of(tag): is_out for tag, is_out in self.opted_out.items()}


class DriverRecords:
    """Cards are given and kept in the spelling of `card_of`."""

    def __init__(self, config: Config) -> None:
        self._path = Path(config.state_dir) / "drivers.json"
        self._version: tuple[int, int] | None = None
        self._file = _File(FORMAT, secrets.token_hex(16))
        self.refresh()

    @property
    def choices(self) -> dict[str, Wish]:
        return self._file.choices

    @property
    def transfers(self) -> dict[str, Transfer]:
        return self._file.transfers

    @property
    def opted_out(self) -> dict[str, bool]:
        return self._file.opted_out

    def refresh(self) -> None:
        """Reload the file if it has changed, since another process may have revoked a link or erased a driver."""
        if (version := self._file_version()) and version != self._version:
            self._file, self._version = to_record(read_json(self._path), _File, self._path), version

    def link(self, device: str) -> str:
        """The signed last part of the URL of a device's driver page: `/d/LINK`."""
        if self._version is None:
            self.save()
        return self._signed(device)

    def device_of(self, link: str) -> str | None:
        device = link.partition(".")[0]
        return device if link.isascii() and hmac.compare_digest(link, self._signed(device)) else None

    def revoke(self, device: str) -> None:
        self.refresh()
        self._file.revocations[device] = self._file.revocations.get(device, 0) + 1
        self.save()

    def remember(self, card: str, wish: Wish | None) -> None:
        self.refresh()
        if self.choices.pop(card, None) is None and wish is None:
            return
        if wish:
            self.choices[card] = wish
        if len(self.choices) > MAX_CHOICES:
            del self.choices[next(iter(self.choices))]
        self.save()

    def set_opted_out(self, card: str, *, is_out: bool) -> None:
        self.refresh()
        self.opted_out.pop(card, None)
        self.opted_out[card] = is_out
        if len(self.opted_out) > MAX_CHOICES:
            del self.opted_out[next(iter(self.opted_out))]
        self.save()

    def set_transfer(self, card: str, transfer: Transfer | None) -> None:
        self.refresh()
        self.transfers.pop(card, None)
        if transfer:
            self.transfers[card] = transfer
        self.save()

    def forget_choices(self, cards: Collection[str]) -> None:
        for card in cards:
            self.remember(card, None)

    def erase(self, cards: Collection[str]) -> None:
        self.refresh()
        tables = (self.choices, self.transfers, self.opted_out)
        if found := [(table, card) for table in tables for card in cards if card in table]:
            for table, card in found:
                del table[card]
            self.save()

    def save(self) -> None:
        write_atomically(self._path, encode(self._file), private=True)
        self._version = self._file_version()

    def _signed(self, device: str) -> str:
        text = f"{device} {self._file.revocations.get(device, 0)}"
        signature = hmac.digest(self._file.key.encode(), text.encode(), "sha256")[:SIGNATURE_BYTES]
        return f"{device}.{base64.urlsafe_b64encode(signature).decode()}"

    def _file_version(self) -> tuple[int, int] | None:
        try:
            status = self._path.stat()
        except OSError:
            return None
        return status.st_mtime_ns, status.st_ino
