"""One HTTP request to a price feed, within limits of time and size."""

import http.client
import time
import urllib.error
import urllib.request
from collections.abc import Mapping
from urllib.parse import urlsplit

from aggregator_service.mqtt.broker_address import is_loopback
from aggregator_service.tariffs.rates import MAX_BYTES, FeedError

TIMEOUT_S = 20


class _NoRedirects(urllib.request.HTTPRedirectHandler):
    """Refuses redirects, so that a token is never sent to another address."""

    def redirect_request(self, *_: object, **__: object) -> None:
        return None


def download(url: str, body: bytes | None = None, headers: Mapping[str, str] | None = None) -> tuple[int, bytes]:
    """Return the HTTP status and the body, also for an error status."""
    request = urllib.request.Request(url, body, {"User-Agent": "Gridhop", **(headers or {})})
    ends_s, data = time.monotonic() + TIMEOUT_S, bytearray()
    proxies = urllib.request.ProxyHandler({} if is_loopback(urlsplit(url).hostname or "") else None)
    try:
        try:
            answer = urllib.request.build_opener(proxies, _NoRedirects).open(request, timeout=TIMEOUT_S)
        except urllib.error.HTTPError as error:
            answer = error
        with answer:
            while chunk := answer.read1(65_536):
                data += chunk
                if len(data) > MAX_BYTES or time.monotonic() > ends_s:
                    raise FeedError(f"the answer is larger than {MAX_BYTES} bytes, or takes more than {TIMEOUT_S} s")
            return answer.status, bytes(data)
    except OSError as error:
        raise FeedError(f"no connection: {getattr(error, 'reason', error)}") from None
    except (http.client.HTTPException, ValueError) as error:  # the error's text may repeat the URL, with the token
        raise FeedError(f"no readable answer ({type(error).__name__})") from None
