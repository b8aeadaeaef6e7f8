"""Decides for a whole file which number in a date is the day, and repairs dates that a spreadsheet has swapped."""

from collections.abc import Callable, Iterable, Sequence
from datetime import date

from aggregator_service.errors import InputError
from site_studies.importers.records import ReadOptions
from site_studies.importers.stamps import Date

FIRST_YEAR = 1995
LONG_STAY_DAYS = 20  # a swap moves a date by 27 days or more

Pair = tuple[Date | None, Date | None]  # the dates of a record's arrival and departure


def settle_dates(pairs: Sequence[Pair], options: ReadOptions, note: Callable[[str], None]) -> dict[Date, date | str]:
    """For each date as written: the day that it means, or why it cannot be used."""
    written = {stamp for pair in pairs for stamp in pair if stamp}
    order = _order([stamp for stamp in written if stamp.form not in ("iso", "fixed")], options.date_order, note)
    days = {stamp: _day(stamp, order) for stamp in written}
    if any(stamp.year < 100 and not isinstance(day, str) for stamp, day in days.items()):
        note("Years below 100 are read as 20xx.")
    mended = {
        stamp: day.replace(month=day.day, day=day.month)
        if isinstance(day, date) and day.day <= 12 and stamp.form != "fixed"
        else day
        for stamp, day in days.items()
    }
    if options.swapped_dates if options.swapped_dates is not None else _looks_swapped(pairs, days, mended):
        count = sum(any(stamp and days[stamp] != mended[stamp] for stamp in pair) for pair in pairs)
        note(
            f"Day and month were swapped wherever the day is 12 or less, as spreadsheets do; {count:,} records are "
            "put right (--swapped-dates no keeps them as written)."
        )
        return mended
    return days


def _order(doubtful: list[Date], given: str | None, note: Callable[[str], None]) -> str:
    if given or not doubtful:
        return given or "dmy"
    day_first, month_first = (any(a > 12 >= b for a, b in pairs) for pairs in _both_ways(doubtful))
    if day_first and month_first:
        raise InputError(
            "some dates have the day first and others the month; mend them, or keep one kind with --date-order"
        )
    if not (day_first or month_first or all(stamp.form == "." or stamp.day == stamp.month for stamp in doubtful)):
        example = min(stamp for stamp in doubtful if stamp.day != stamp.month)
        text = example.form.join(f"{part:02}" for part in (example.day, example.month, example.year))
        raise InputError(
            f"the dates, such as {text}, could have the day or the month first; set --date-order dmy or mdy"
        )
    note(f"Dates are read with the {'month' if month_first else 'day'} first and the year last (--date-order).")
    return "mdy" if month_first else "dmy"


def _both_ways(stamps: list[Date]) -> tuple[list[tuple[int, int]], list[tuple[int, int]]]:
    return [(stamp.day, stamp.month) for stamp in stamps], [(stamp.month, stamp.day) for stamp in stamps]


def _day(stamp: Date, order: str) -> date | str:
    year, month, day, form = stamp
    if form not in ("iso", "fixed") and order != "dmy":
        year, month, day = (year, day, month) if order == "mdy" else (day, month, year)
    year += 2000 * (year < 100)
    if not FIRST_YEAR <= year <= date.today().year + 5:
        return "impossible year"
    try:
        return date(year, month, day)
    except ValueError:
        return "impossible date"


def _looks_swapped(pairs: Sequence[Pair], days: dict[Date, date | str], mended: dict[Date, date | str]) -> bool:
    """Whether day and month seem to be swapped. Raises `InputError` if the evidence is mixed.

    The signs are a stay that lasts a month or runs backwards, or a few days that lie months from the rest.
    """

    def is_sound(pair: Pair, reading: dict[Date, date | str]) -> bool:
        first, last = (reading[stamp] if stamp else "" for stamp in pair)
        return isinstance(first, str) or isinstance(last, str) or 0 <= (last - first).days <= LONG_STAY_DAYS

    verdicts = [(is_sound(pair, days), is_sound(pair, mended)) for pair in pairs if pair[0] != pair[1]]
    healed, harmed = verdicts.count((False, True)), verdicts.count((True, False))
    span, mended_span = _span(days.values()), _span(mended.values())
    if healed and harmed * 10 <= healed and (healed >= 3 or mended_span < span):
        return True
    scattered = len(pairs) >= 20 and not harmed and mended_span * 3 < span
    if scattered or (healed >= 3 and healed * 10 >= harmed):
        raise InputError(
            "day and month seem to be swapped in part of the file; --swapped-dates yes swaps them back wherever the "
            "day is 12 or less, and --swapped-dates no takes them as written"
        )
    return False


def _span(days: Iterable[date | str]) -> int:
    ordinals = [day.toordinal() for day in days if isinstance(day, date)]
    return max(ordinals, default=0) - min(ordinals, default=0)
