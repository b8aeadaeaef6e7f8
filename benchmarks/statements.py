"""What a month's statements cost a site that holds a million charges, against one that holds only that month."""

import argparse
import json
import sqlite3
import tempfile
import time
from contextlib import closing
from pathlib import Path

from aggregator_service.protocol.messages import Answer, decode
from aggregator_service.settings.tariff import PricePeriod, TariffSettings
from aggregator_service.storage.store import Store
from benchmarks.measure import best_s
from tests.support.books import Books, date_s

MONTHS = 120
MONTH_S = 31 * 86_400
STAY_S = 4 * 3600
TARIFF = TariffSettings(0.3, (PricePeriod("22:00", "06:00", 0.1),), demand_charge_per_kw=10, demand_share="by_peak")
EARLIER = """
INSERT INTO finished (json, ended_s, card, device, request)
SELECT json_set(json, '$.ended_s', ended_s - :back), ended_s - :back, card, device, request || :back
FROM finished WHERE number <= :count
"""


def fill_january(path: Path, count: int) -> None:
    books = Books(TARIFF, "2027-01-31T23:00", Store(path))
    for number in range(count):
        ended_s = date_s("2027-01-01T05:00") + number / count * 30 * 86_400
        books.began_s["r"], books.count_wh["r"] = ended_s - STAY_S, 20_000
        books.date_s += 0.1
        closed = {
            "id": f"r{number}",
            "tag": f"card-{number % 400}",
            "delivered_wh": 20_000,
            "asked_s": ended_s - STAY_S,
        }
        books.say(f"cp-{number % 200}", request=None, closed=closed | {"ended_s": ended_s})
    books.store.close()


def add_earlier_months(path: Path, count: int) -> None:
    with closing(sqlite3.connect(path)) as db, db:
        for months in range(1, MONTHS):
            db.execute(EARLIER, {"back": months * MONTH_S, "count": count})


def fetch_january(books: Books) -> float:
    """Ask as the portal does. Returns the longest time for which one question kept the site from its grants."""
    longest_s, site = 0.0, books.driver.site
    for do in ("months", "charges"):
        before: int | None = 2**62
        while before is not None:
            began = time.perf_counter()
            command = json.dumps({"do": do, "month": "2027-01", "before": before}).encode()
            site.receive("gridhop/v1/sites/x/command/op", command, 0)
            (payload,) = (message.payload for message in site.tick(0) if "/answer/" in message.topic)
            longest_s = max(longest_s, time.perf_counter() - began)
            before = decode(payload, Answer, 2**20).next
    return longest_s


def measure(path: Path, label: str) -> float:
    began = time.perf_counter()
    books = Books(TARIFF, "2027-02-01T12:00", Store(path))
    start_s, longest_s, total_s = (
        time.perf_counter() - began,
        fetch_january(books),
        best_s(lambda: fetch_january(books), 3),
    )
    books.store.close()
    size_mb = path.stat().st_size / 1e6
    print(
        f"{label}: {size_mb:,.0f} MB; start {start_s:.2f} s; statements {total_s:.2f} s; longest step {longest_s:.3f} s"
    )
    return total_s


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--charges", type=int, default=1_000_000)
    a_month = -(-parser.parse_args().charges // MONTHS)
    with tempfile.TemporaryDirectory() as folder:
        fill_january(store_path := Path(folder) / "x.db", a_month)
        alone_s = measure(store_path, f"{a_month:,} charges")
        add_earlier_months(store_path, a_month)
        print(f"ratio {measure(store_path, f'{a_month * MONTHS:,} charges') / alone_s:.2f}")
