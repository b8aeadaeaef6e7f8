"""Follows each charge from its first report to its record, through top-ups and restarts."""

import math

from msgspec.structs import asdict, replace

from aggregator_service.accounts.journal import Journal
from aggregator_service.accounts.open_charge import OpenCharge
from aggregator_service.accounts.records import Record, Records
from aggregator_service.protocol.accounts import card_of
from aggregator_service.protocol.messages import Closed, Finished, Measured, Report
from aggregator_service.storage.store import Store

LEAST_GAP_S = 300  # energy that flowed over a longer time between two counts, and longer than a lease, is estimated
SAVE_S = 30  # between writes of a charge's progress
IDLE_SAVE_S = 900
FORGOTTEN_S = 600  # a device that for this long reports neither a charge nor a waiting record has lost that charge
LOST_S = 86_400
USUAL_TOP_W = 7400


class Charges:
    def __init__(self, journal: Journal, records: Records, store: Store, lease_s: float, *, is_priced: bool) -> None:
        self.present: dict[str, OpenCharge] = {}  # the charge in each device's latest report, also if it has ended
        self._journal, self._records, self._store = journal, records, store
        self._gap_s, self._is_priced = max(LEAST_GAP_S, lease_s), is_priced
        self._open: dict[str, dict[str, OpenCharge]] = {}  # by device and request
        self._saved: dict[str, tuple[float, int]] = {}  # when each device's charge was last saved, and with what count
        for charge in store.read("charge", OpenCharge).values():
            self._open.setdefault(charge.device, {})[charge.request] = charge
            for line in charge.lines:
                journal.add_open(line.quarter_ms, line.wh)

    def take_over(self, charge: OpenCharge) -> None:
        """Go on with a charge that was open in a release without a journal."""
        if charge.request not in self._open.setdefault(charge.device, {}):
            self._open[charge.device][charge.request] = charge
            self._save(charge)

    def follow(self, device: str, report: Report, measured: Measured | None, date_s: float) -> None:
        """`measured` is the count of the report's charge, if it has one."""
        if report.keeps_records and not report.closed:
            for other in list(self._open.get(device, {}).values()):
                if date_s - other.seen_s > FORGOTTEN_S and other.request != (measured and measured.id):
                    self._give_up(other)
        if measured is None:
            self.present.pop(device, None)
            return
        read_s, stated = date_s - measured.age_ms / 1000, report.request
        if (charge := self._open.get(device, {}).get(measured.id)) is None:
            top_w = max(stated.modes_w) if stated else USUAL_TOP_W
            earlier_s = measured.wh / top_w * 3600 / self._journal.speed  # at the least, for energy that went unseen
            charge = self._begin(device, measured.id, read_s - earlier_s, keeps_records=report.keeps_records)
        self.present[device], is_news = charge, charge.name != report.name
        if stated and stated.id == measured.id:
            is_news = is_news or charge.tag != stated.tag
            charge.tag, charge.modes_w, charge.terminals = stated.tag, stated.modes_w, report.phases
        self._note_silence(charge, date_s)
        if charge.is_estimated and not measured.estimated:
            self._confirm_latest(charge, date_s)
        charge.name, charge.seen_s, charge.is_estimated = report.name, date_s, measured.estimated
        charge.note_draw(report.draw_w or 0, date_s)
        is_news = charge.note_mode(report.most_w, date_s) or is_news
        # Without a count of its own, a device shows no more than was asked for, however much its charge has had.
        is_whole = report.measured or not report.keeps_records
        # A device that has restarted goes back to its last stored reading, which corrects nothing.
        is_old = read_s < charge.read_s - 1 and charge.read_s <= date_s + 1 and measured.age_ms
        count_wh = measured.wh if is_whole and not is_old else max(measured.wh, charge.count_wh)
        charge.count(count_wh, read_s, self._journal, self._gap_s)
        saved_s, saved_wh = self._saved.get(device, (-math.inf, 0))
        if is_news or not 0 <= date_s - saved_s < (IDLE_SAVE_S if saved_wh == charge.count_wh else SAVE_S):
            self._save(charge)

    def close(self, row: Finished, closed: Closed | None = None) -> bool:
        """Record a charge, from its device's own record if there is one. Returns False if it is already recorded."""
        if closed and any(
            record.asked_s == closed.asked_s and not record.awaits_device
            for _, record in self._records.of_request(row.device, row.request)
        ):
            self.drop_repeated(row.device, row.request)
            return False
        charge = self._open.get(row.device, {}).get(row.request)
        ended_s = min(row.ended_s, self._journal.date_s + 1)
        charge = charge or self._begin(row.device, row.request, min(row.asked_s, ended_s), keeps_records=bool(closed))
        if charge.is_estimated:
            charge.scale_to(row.delivered_wh, self._journal)
        self._note_silence(charge, ended_s)
        charge.is_estimated = bool(closed and closed.estimated)
        charge.count(row.delivered_wh, ended_s, self._journal, self._gap_s)
        self._record(charge, row, closed)
        return True

    def drop_repeated(self, device: str, request: str) -> None:
        """A device whose store was restored may have reported again a charge that is already recorded."""
        if repeated := self._open.get(device, {}).get(request):
            repeated.count(0, repeated.read_s, self._journal, self._gap_s)
            self._remove(repeated)

    def sweep(self, date_s: float) -> None:
        for charges in list(self._open.values()):
            for charge in [c for c in charges.values() if c.keeps_records and date_s - c.seen_s > LOST_S]:
                self._give_up(charge)
        self.present = {id: charge for id, charge in self.present.items() if date_s - charge.seen_s <= LOST_S}

    def is_charging(self, card: str, from_s: float, to_s: float) -> bool:
        """Whether the card has an open charge that began in that time."""
        every = (charge for charges in self._open.values() for charge in charges.values())
        return any(card_of(charge.tag) == card and from_s <= charge.asked_s < to_s for charge in every)

    def _begin(self, device: str, request: str, asked_s: float, *, keeps_records: bool) -> OpenCharge:
        cost = 0.0 if self._is_priced else None
        charge = OpenCharge(
            device=device, request=request, asked_s=asked_s, read_s=asked_s, seen_s=asked_s, keeps_records=keeps_records
        )
        charge.cost = charge.cost_at_once = cost
        for number, record in self._records.of_request(device, request)[:1] if keeps_records else ():
            if record.awaits_device:
                self._records.remove(number)
                self._journal.settle(record.lines, -1)
                charge.lines, charge.count_wh, charge.modes_w = record.lines, record.delivered_wh, record.modes_w
                charge.asked_s, charge.read_s, charge.seen_s = record.asked_s, record.ended_s, record.ended_s
                charge.tag, charge.cost, charge.cost_at_once = record.tag, record.cost, record.cost_at_once
        self._open.setdefault(device, {})[request] = charge
        self._save(charge)
        return charge

    def _note_silence(self, charge: OpenCharge, until_s: float) -> None:
        """A device that went unheard for long may have drawn its top mode all that time."""
        if until_s - charge.seen_s > self._gap_s:
            charge.note_mode(max(charge.modes_w, default=USUAL_TOP_W), charge.seen_s)

    def _confirm_latest(self, charge: OpenCharge, date_s: float) -> None:
        """A count is an estimate until the meter's first rise. If that comes soon, nothing needs a mark."""
        for line in charge.lines:
            if line.quarter_ms >= self._journal.key_of(date_s - self._gap_s):
                line.estimated_wh = 0

    def _give_up(self, charge: OpenCharge) -> None:
        """Bill what was measured of a charge whose device has not sent its record."""
        wh, last_s = charge.count_wh, charge.seen_s
        row = Finished(
            charge.device, charge.name, charge.request, "lost", wh, wh, 0, charge.asked_s, last_s, last_s, charge.tag
        )
        self._record(charge, row, None)

    def _record(self, charge: OpenCharge, row: Finished, closed: Closed | None) -> None:
        awaits_device = charge.keeps_records and closed is None
        self._journal.settle(charge.lines)
        self._records.add(
            Record(
                **asdict(replace(row, cost=charge.cost, cost_at_once=charge.cost_at_once)),
                lines=charge.lines,
                modes_w=charge.modes_w,
                terminals=charge.terminals,
                top_draw_w=charge.top_draw_w,
                top_mode_w=charge.top_mode_w,
                first_register_wh=closed.first_register_wh if closed else None,
                last_register_wh=closed.last_register_wh if closed else None,
                is_incomplete=closed.incomplete if closed else row.outcome == "lost",
                awaits_device=awaits_device,
            )
        )
        self._remove(charge)

    def _remove(self, charge: OpenCharge) -> None:
        del self._open[charge.device][charge.request]
        if not self._open[charge.device]:
            del self._open[charge.device]
            self._saved.pop(charge.device, None)
        self._store.put("charge", f"{charge.device} {charge.request}", None)

    def _save(self, charge: OpenCharge) -> None:
        self._saved[charge.device] = charge.seen_s, charge.count_wh
        self._store.put("charge", f"{charge.device} {charge.request}", charge, urgent=False)
