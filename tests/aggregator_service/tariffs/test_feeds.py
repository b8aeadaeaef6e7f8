"""Each feed against a server on loopback that answers as the feed's clients and documents say."""

import asyncio
import json
import threading
from datetime import UTC, datetime
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlsplit

import pytest

from aggregator_service import price_feed
from aggregator_service.errors import InputError
from aggregator_service.settings.config import load_config
from aggregator_service.settings.tariff import FeedSettings, TariffSettings
from aggregator_service.storage.store import Store
from aggregator_service.tariffs.feeds import fetch
from aggregator_service.tariffs.prices import Prices
from aggregator_service.tariffs.rates import MAX_BYTES, FeedError

LONG_DAY_S = datetime.fromisoformat("2026-10-24T22:00Z").timestamp()  # 25 hours in Central Europe
NOW_S = LONG_DAY_S + 12 * 3600
REASON = "<Reason><text>No matching data found</text></Reason>"
NOTHING = f"<Acknowledgement_MarketDocument xmlns='urn:a'>{REASON}</Acknowledgement_MarketDocument>"


def iso(hours):
    return f"{datetime.fromtimestamp(LONG_DAY_S + 3600 * hours, UTC):%Y-%m-%dT%H:%M:%S}Z"


def in_hours(rates):
    return sorted(((r.start_s - LONG_DAY_S) / 3600, (r.end_s - LONG_DAY_S) / 3600, round(r.per_kwh, 6)) for r in rates)


@pytest.fixture
def server():
    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            sent = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            query = dict(parse_qsl(urlsplit(self.path).query))
            http.asked.append((self.path, query, self.headers, sent))
            status, body = http.answer(query)
            self.send_response(status)
            self.send_header("Location", http.url)
            self.end_headers()
            self.wfile.write((body if isinstance(body, str) else json.dumps(body)).encode())

        do_POST = do_GET

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as http:
        http.url, http.asked = f"http://127.0.0.1:{http.server_port}", []
        http.feed = lambda kind: FeedSettings(kind, "NO3", "secret", "NOK", "AGILE", url=http.url)
        threading.Thread(target=http.serve_forever, args=(0.01,), daemon=True).start()
        yield http
        http.shutdown()


def series(start, end, points, curve="A03", sequence=1, contract="A01", minutes=15):
    rows = "".join(f"<Point><position>{n}</position><price.amount>{p}</price.amount></Point>" for n, p in points)
    values = {
        "contract_MarketAgreement.type": contract,
        "classificationSequence_AttributeInstanceComponent.position": sequence,
        "curveType": curve,
    }
    labels = "".join(f"<{tag}>{value}</{tag}>" for tag, value in values.items() if value)
    return (
        f"<TimeSeries>{labels}<Period><timeInterval><start>{iso(start)[:16]}Z</start><end>{iso(end)[:16]}Z</end>"
        f"</timeInterval><resolution>PT{minutes}M</resolution>{rows}</Period></TimeSeries>"
    )


def document(*parts):
    return 200, f"<Publication_MarketDocument xmlns='urn:p'>{''.join(parts)}</Publication_MarketDocument>"


@pytest.mark.parametrize("hours", [23, 24, 25])
def test_entsoe_fills_omitted_prices_to_the_end_of_the_day_and_takes_the_first_sequence(server, hours):
    server.answer = lambda _: document(series(0, hours, [(1, 9)], sequence=2), series(0, hours, [(1, 50), (9, -12.5)]))
    assert in_hours(fetch(server.feed("entsoe"), NOW_S)) == [(0, 2, 0.05), (2, hours, -0.0125)]
    query = server.asked[0][1]
    assert (query["securityToken"], query["in_Domain"], query["periodStart"]) == ("secret", "NO3", "202610241000")


@pytest.mark.parametrize(
    ("parts", "expected"),
    [
        ([series(0, 24, [(1, 50)]), series(0, 24, [(1, 201), (5, 202)], contract="A07")], [(0, 24, 0.05)]),
        ([series(0, 24, [(1, 201)], contract="A07")], []),
        ([series(0, 24, [(1, 50)], sequence=2), series(0, 24, [(1, 201)], contract="A07")], [(0, 24, 0.05)]),
        (
            [series(0, 24, [(1, 50)], sequence=None, contract=None), series(0, 24, [(1, 9)], sequence=2)],
            [(0, 24, 0.05)],
        ),
        (
            [series(0, 48, [(1, 9)], sequence=2), series(0, 10, [(1, 50)]), series(12, 24, [(1, 60)])],
            [(0, 10, 0.05), (10, 12, 0.009), (12, 24, 0.06), (24, 48, 0.009)],
        ),
        (
            [series(0, 2, [(1, 55), (2, 70)], minutes=60), series(0, 1, [(1, 50), (3, 60)])],
            [(0, 0.5, 0.05), (0.5, 1, 0.06), (1, 2, 0.07)],
        ),
        ([series(0, 24, [(1, 50)])] * 2, [(0, 24, 0.05)]),
    ],
    ids=["intraday beside", "intraday only", "sequence 2 only", "unlabelled", "gaps", "two resolutions", "repeated"],
)
def test_case_49_entsoe_gives_each_moment_its_best_day_ahead_price_in_any_order(server, parts, expected):
    for ordered in (parts, parts[::-1]):
        server.answer = lambda _, ordered=ordered: document(*ordered)
        assert in_hours(fetch(server.feed("entsoe"), NOW_S)) == expected
    assert server.asked[0][1]["contract_MarketAgreement.type"] == "A01"


def test_entsoe_is_read_page_by_page(server):
    full = document(*(series(n / 4, n / 4 + 0.25, [(1, n)], "A01") for n in range(100)))
    server.answer = lambda query: {"0": full, "100": document(series(25, 26, [(2, 7)], "A01"))}[query["offset"]]
    rates = in_hours(fetch(server.feed("entsoe"), NOW_S))
    assert (len(rates), rates[-1]) == (101, (25.25, 25.5, 0.007))


def test_nord_pool_is_asked_for_each_central_european_day(server):
    rows = [{"deliveryStart": iso(n), "deliveryEnd": iso(n + 1), "entryPerArea": {"NO3": 800}} for n in range(25)]
    server.answer = lambda query: (200, {"multiAreaEntries": rows}) if query["date"] == "2026-10-25" else (204, "")
    assert in_hours(fetch(server.feed("nordpool"), NOW_S)) == [(n, n + 1, 0.8) for n in range(25)]
    assert [asked[1]["date"] for asked in server.asked] == ["2026-10-24", "2026-10-25", "2026-10-26"]


def test_energy_charts_has_no_ends_and_may_have_holes(server):
    starts_s = [LONG_DAY_S + 900 * n for n in (0, 1, 2, 20)]
    server.answer = lambda _: (200, {"unix_seconds": starts_s, "price": [10, None, 30, 40], "unit": "EUR / MWh"})
    assert in_hours(fetch(server.feed("energy-charts"), NOW_S)) == [(0, 0.25, 0.01), (0.5, 0.75, 0.03), (5, 5.25, 0.04)]


def test_octopus_comes_in_pence_newest_first_and_in_pages(server):
    first = {
        "next": f"{server.url}/?page=2",
        "results": [{"valid_from": iso(1), "valid_to": None, "value_inc_vat": 21}],
    }
    second = {"next": None, "results": [{"valid_from": iso(0.5), "valid_to": iso(1), "value_inc_vat": -2.1}]}
    server.answer = lambda query: (200, second if "page" in query else first)
    assert in_hours(fetch(server.feed("octopus"), NOW_S)) == [(0.5, 1, -0.021), (1, 60, 0.21)]
    assert server.asked[0][0].startswith("/v1/products/AGILE/electricity-tariffs/E-1R-AGILE-NO3/standard-unit-rates/?")


def test_tibber_is_asked_with_its_token(server):
    today = [
        {"startsAt": "2026-10-25T02:45:00.000+02:00", "total": 1.5},
        {"startsAt": "2026-10-25T02:00:00.000+01:00", "total": 1},
    ]
    home = {"currentSubscription": {"priceInfo": {"today": today, "tomorrow": []}}}
    server.answer = lambda _: (200, {"data": {"viewer": {"homes": [home]}}})
    assert in_hours(fetch(server.feed("tibber"), NOW_S)) == [(2.75, 3, 1.5), (3, 3.25, 1)]
    _, _, headers, sent = server.asked[0]
    assert headers["Authorization"] == "Bearer secret" and b"QUARTER_HOURLY" in sent


@pytest.mark.parametrize(
    ("kind", "answer"),
    [
        ("entsoe", (200, NOTHING)),
        ("entsoe", (400, NOTHING)),
        ("energy-charts", (404, "")),
        ("octopus", (200, {"results": []})),
    ],
)
def test_prices_that_are_not_out_yet_are_no_error(server, kind, answer):
    server.answer = lambda _: answer
    assert fetch(server.feed(kind), NOW_S) == []


@pytest.mark.parametrize(
    ("kind", "answer", "cause"),
    [
        ("entsoe", (401, "<html>no"), "HTTP 401.*token"),
        ("entsoe", document(series(0, 1, [(1, "n/a")])), "cannot be read"),
        ("nordpool", (200, {"multiAreaEntries": [{}]}), "missing field"),
        ("nordpool", (302, ""), "HTTP 302"),
        ("energy-charts", (200, " " * (MAX_BYTES + 1)), "larger than"),
        ("octopus", (404, {"detail": "No such tariff"}), "No such tariff"),
        ("octopus", (200, {"results": [], "next": "/elsewhere"}), "another host"),
        ("tibber", (200, {"errors": [{"message": "invalid token"}], "data": None}), "invalid token"),
        ("tibber", (200, {"data": {"viewer": {"homes": []}}}), "no subscription"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_answer_names_its_cause_and_not_the_token(server, kind, answer, cause):
    server.answer = lambda _: answer
    with pytest.raises(FeedError, match=cause) as caught:
        fetch(server.feed(kind), NOW_S)
    assert "secret" not in str(caught.value) and len(server.asked) == 1


def test_a_failing_feed_is_asked_ever_more_rarely(server, monkeypatch):
    answers, waits_s = iter([(500, "")] * 8 + [(404, "")]), []
    server.answer, feed = lambda _: next(answers), server.feed("energy-charts")
    prices = Prices(TariffSettings(feed=feed), "UTC", Store(None))

    async def sleep(seconds):
        waits_s.append((seconds, bool(prices.fault)))
        if len(waits_s) == 9:
            raise EOFError

    monkeypatch.setattr(asyncio, "sleep", sleep)
    with pytest.raises(EOFError):
        asyncio.run(price_feed.keep_fetched(feed, prices))
    assert waits_s == [*((s, True) for s in (60, 120, 240, 480, 960, 1920, 3600, 3600)), (900, False)]


def configured(tmp_path, tariff):
    path = tmp_path / "gridhop.toml"
    path.write_text(f'format = 1\ntimezone = "UTC"\n[[sites]]\nid = "x"\ncap_kw = 9\n[sites.tariff]\n{tariff}')
    return load_config(path).site_settings("x").tariff


def test_a_file_beside_the_configuration_may_hold_home_assistants_sensor(tmp_path):
    rows = [{"start": iso(n), "end": iso(n + 1), "value": value} for n, value in enumerate((0.2, None))]
    (tmp_path / "p.json").write_text(json.dumps({"raw_today": rows, "raw_tomorrow": []}), "utf-16")
    assert in_hours(fetch(configured(tmp_path, 'feed = { kind = "file", path = "p.json" }').feed, NOW_S)) == [
        (0, 1, 0.2)
    ]


@pytest.mark.parametrize(
    ("tariff", "cause"),
    [
        ('feed = { kind = "entsoe", area = "x" }', "feed.token: required for a feed of the kind entsoe"),
        ('feed = { kind = "tibber", token = "t", url = "ftp://127.0.0.1" }', "url: expected https"),
        ('periods = [{ from = "25:00", to = "6:00", price_per_kwh = 1 }]', "expected a time of day"),
        ("demand_steps = [{ up_to_kw = 9, price = 1 }, { up_to_kw = 5, price = 2 }]", "rising order"),
    ],
)
def test_a_faulty_tariff_is_refused_with_its_cause(tmp_path, tariff, cause):
    with pytest.raises(InputError, match=cause):
        configured(tmp_path, tariff)
