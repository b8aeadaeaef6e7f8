"""One charge that has not ended: each rise of its count is spread over the time in which it can have flowed."""

from msgspec import Struct

from aggregator_service.accounts.journal import Journal
from aggregator_service.protocol.accounts import Line

MAX_MODE_CHANGES = 100  # that are kept between two readings
FOLLOW_S = 30  # within which a car follows a higher mode


class OpenCharge(Struct, kw_only=True, omit_defaults=True):
    device: str
    request: str
    asked_s: float
    read_s: float  # when the count was taken
    seen_s: float  # when the device last reported it
    name: str = ""
    tag: str = ""
    count_wh: int = 0
    is_estimated: bool = False  # the count is not from a meter
    lines: list[Line] = []
    allowed_w: list[tuple[float, int]] = []  # each mode since `read_s`, after the time from which it was in force
    modes_w: tuple[int, ...] = ()
    terminals: tuple[int, ...] = ()
    top_draw_w: int = 0
    top_mode_w: int = 0
    keeps_records: bool = False
    cost: float | None = None  # of its energy from before the journal; None at a site without prices
    cost_at_once: float | None = None

    def note_mode(self, mode_w: int, date_s: float) -> bool:
        """Returns whether the mode has changed."""
        if self.allowed_w and self.allowed_w[-1][1] == mode_w:
            return False
        self.allowed_w = [*self.allowed_w[-MAX_MODE_CHANGES:], (date_s, mode_w)]
        return True

    def note_draw(self, draw_w: int, date_s: float) -> None:
        """A top draw that stays below the top mode shows the car's own limit. Call this before `note_mode`."""
        since_s, mode_w = self.allowed_w[-1] if self.allowed_w else (date_s, 0)
        self.top_draw_w = max(self.top_draw_w, draw_w)
        if draw_w and date_s - since_s >= FOLLOW_S:
            self.top_mode_w = max(self.top_mode_w, mode_w)

    def count(self, count_wh: int, read_s: float, journal: Journal, gap_s: float) -> None:
        """Energy counts as estimated if power was allowed for longer than `gap_s` between the two counts."""
        read_s, rise_wh = (
            max(read_s, self.read_s) if self.read_s <= journal.date_s + 1 else read_s,
            count_wh - self.count_wh,
        )
        if rise_wh > 0:
            self._spread(rise_wh, min(self.read_s, read_s), read_s, journal, gap_s)
        elif rise_wh < 0:
            self._take_back(-rise_wh, journal)
        self.count_wh, self.read_s = count_wh, read_s
        while len(self.allowed_w) > 1 and self.allowed_w[1][0] <= read_s:
            del self.allowed_w[0]

    def scale_to(self, count_wh: int, journal: Journal) -> None:
        """A meter's total has come for energy that was only estimated, which still shows when it flowed."""
        if (lines_wh := sum(line.wh for line in self.lines)) > 0:
            share = max(-1, (count_wh - self.count_wh) / lines_wh)
            for line in self.lines:
                _add(line, share * line.wh, share * line.estimated_wh, journal)
            self.count_wh += round(share * lines_wh)

    def _spread(self, rise_wh: int, from_s: float, to_s: float, journal: Journal, gap_s: float) -> None:
        ends_s = [*(start_s for start_s, _ in self.allowed_w[1:]), to_s]
        spans = [
            (max(from_s, start_s) if index else from_s, min(to_s, ends_s[index]), mode_w)
            for index, (start_s, mode_w) in enumerate(self.allowed_w)
        ]
        spans = [span for span in spans if span[0] < span[1] and span[2]] or [(from_s, to_s, 1)]
        pieces = [
            (key, index, mode_w * (end_s - start_s) or 1)
            for span_from_s, span_to_s, mode_w in spans
            for key, index, start_s, end_s in journal.pieces(span_from_s, span_to_s)
        ]
        is_estimated = self.is_estimated or sum(end_s - start_s for start_s, end_s, _ in spans) > gap_s
        wh_a_weight = rise_wh / sum(weight for _, _, weight in pieces)
        for key, index, weight in pieces:
            if not self.lines or (self.lines[-1].quarter_ms, self.lines[-1].price) != (key, index):
                self.lines.append(Line(key, index, 0))
            _add(self.lines[-1], weight * wh_a_weight, weight * wh_a_weight * is_estimated, journal)

    def _take_back(self, fall_wh: float, journal: Journal) -> None:
        """A count falls when a device has lost its latest progress, or a reading corrects an estimate."""
        while self.lines and fall_wh > 0:
            line = self.lines[-1]
            taken_wh = min(fall_wh, line.wh)
            _add(line, -taken_wh, -min(taken_wh, line.estimated_wh), journal)
            fall_wh -= taken_wh
            if line.wh < 1e-6:
                self.lines.pop()


def _add(line: Line, wh: float, estimated_wh: float, journal: Journal) -> None:
    line.wh, line.estimated_wh = round(line.wh + wh, 6), round(line.estimated_wh + estimated_wh, 6)
    journal.add_open(line.quarter_ms, wh)
