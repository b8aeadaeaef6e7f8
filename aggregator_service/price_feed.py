"""Fetches a site's prices periodically. The requests run in a thread, so a slow feed cannot delay a grant."""

import asyncio
import threading
import time
from concurrent.futures import Future

from aggregator_service.settings.tariff import FeedSettings
from aggregator_service.tariffs.feeds import fetch
from aggregator_service.tariffs.prices import Prices
from aggregator_service.tariffs.rates import FeedError, Rate

FIRST_RETRY_S = 60  # doubles after each failure
LONGEST_RETRY_S = 3600
EAGER_S = 900  # between requests while the prices reach less than `SHORT_S` ahead
SHORT_S = 12 * 3600
IDLE_S = 3 * 3600
FILE_S = 60


async def keep_fetched(feed: FeedSettings, prices: Prices) -> None:
    retry_s = FIRST_RETRY_S
    while True:
        try:
            prices.take(await fetch_apart(feed), time.time())
            wait_s = max(EAGER_S, min(IDLE_S, prices.known_s(time.time()) - SHORT_S))
            retry_s = FIRST_RETRY_S
        except FeedError as error:
            prices.fail(error)
            wait_s, retry_s = retry_s, min(LONGEST_RETRY_S, 2 * retry_s)
        await asyncio.sleep(FILE_S if feed.kind == "file" else wait_s)


def fetch_apart(feed: FeedSettings) -> asyncio.Future[list[Rate]]:
    """Fetch prices in a daemon thread.

    The event loop's own threads would keep the site from stopping until the feed has answered.
    """
    future: Future[list[Rate]] = Future()

    def run() -> None:
        try:
            future.set_result(fetch(feed, time.time()))
        except Exception as error:  # whatever a feed sends, the site goes on and asks again
            future.set_exception(error if isinstance(error, FeedError) else FeedError(type(error).__name__))

    future.set_running_or_notify_cancel()
    threading.Thread(target=run, daemon=True).start()
    return asyncio.wrap_future(future)
