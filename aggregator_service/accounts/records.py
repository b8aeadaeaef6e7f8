"""The stored record of each ended charge, and the ways to look one up."""

from msgspec import field

from aggregator_service.protocol.accounts import Line, card_of
from aggregator_service.protocol.messages import Finished, RefusedError, encode
from aggregator_service.storage.store import Store


class Record(Finished, frozen=True, omit_defaults=True):
    """`cost` and `cost_at_once` cover only the energy that the lines do not, which is from before the journal."""

    lines: list[Line] = field(default_factory=list)
    modes_w: tuple[int, ...] = ()
    terminals: tuple[int, ...] = ()
    top_draw_w: int = 0
    top_mode_w: int = 0
    first_register_wh: int | None = None
    last_register_wh: int | None = None
    is_incomplete: bool = False
    awaits_device: bool = False  # the site has closed it, and the device's own record will replace it if that comes


Page = list[tuple[int, Record]]  # with their numbers


class Records:
    def __init__(self, store: Store) -> None:
        self._store = store

    def add(self, record: Record) -> None:
        insert = "INSERT INTO finished (json, ended_s, card, device, request) VALUES (?, ?, ?, ?, ?)"
        keys = record.ended_s, card_of(record.tag), record.device, record.request
        self._store.change(insert, encode(record).decode(), *keys)

    def remove(self, number: int) -> None:
        self._store.change("DELETE FROM finished WHERE number = ?", number)

    def of_request(self, device: str, request: str) -> Page:
        return self._select("device = ? AND request = ? ORDER BY number DESC LIMIT 20", device, request)

    def latest(self, before: int, count: int) -> Page:
        """The most recently recorded first."""
        return self._select("number < ? ORDER BY number DESC LIMIT ?", before, count)

    def ended_in(self, from_s: float, to_s: float, card: str | None, after: int | None, count: int) -> Page:
        """The latest end first. `after` is the number of the previous page's last record."""
        where, arguments = "ended_s >= ? AND ended_s < ?", list[object]((from_s, to_s))
        if after is not None:
            if not (last := self._select("number = ?", after)):
                raise RefusedError("before: the charges have changed meanwhile; ask again from the start")
            where, last_s = "ended_s >= ? AND ended_s <= ? AND (ended_s < ? OR number < ?)", last[0][1].ended_s
            arguments = [from_s, last_s, last_s, after]
        if card is not None:
            where, arguments = f"card = ? AND {where}", [card, *arguments]
        return self._select(f"{where} ORDER BY ended_s DESC, number DESC LIMIT ?", *arguments, count)

    def erase_card(self, card: str, from_s: float, to_s: float) -> None:
        where = "card = ? AND json_extract(json, '$.asked_s') >= ? AND json_extract(json, '$.asked_s') < ?"
        update = f"UPDATE finished SET card = '', json = json_remove(json, '$.tag') WHERE {where}"
        self._store.change(update, card, from_s, to_s)

    def drop_before(self, date_s: float, count: int) -> int:
        oldest = "SELECT number FROM finished WHERE ended_s < ? LIMIT ?"
        return self._store.change(f"DELETE FROM finished WHERE number IN ({oldest})", date_s, count)

    def _select(self, condition: str, *arguments: object) -> Page:
        return self._store.select(Record, f"SELECT number, json FROM finished WHERE {condition}", *arguments)
