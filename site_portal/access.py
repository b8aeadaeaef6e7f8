"""HTTP middleware that checks the dashboard's token, turns errors into JSON, and adds security headers."""

import hmac
from collections.abc import Awaitable, Callable

from aiohttp import web
from aiohttp.typedefs import Middleware

from aggregator_service.errors import InputError, RunError
from aggregator_service.mqtt.broker_address import is_loopback
from site_portal.billing.register import UnknownDriverError
from site_portal.chargers.commands import NotCarriedOutError

_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-cache",
}
# Secret links and personal data: reading under these needs the token even on loopback.
PRIVATE_PATHS = ("/api/links", "/api/drivers", "/api/statements", "/api/chargers/")
_PROXY_HEADERS = ("Forwarded", "X-Forwarded-For", "X-Real-IP")


def access_middleware(token: str) -> Middleware:
    @web.middleware
    async def check(
        request: web.Request, handler: Callable[[web.Request], Awaitable[web.StreamResponse]]
    ) -> web.StreamResponse:
        try:
            given = request.headers.get("Authorization", "").encode(errors="replace")
            if _needs_token(request) and not hmac.compare_digest(given, f"Bearer {token}".encode()):
                raise web.HTTPUnauthorized(reason="this needs the dashboard's token")
            response = await handler(request)
        except web.HTTPError as error:
            response = web.json_response({"error": error.reason}, status=error.status)
        except UnknownDriverError as error:
            response = web.json_response({"error": str(error)}, status=404)
        except NotCarriedOutError as error:
            response = web.json_response({"error": str(error)}, status=409)
        except (InputError, RunError) as error:
            response = web.json_response({"error": str(error)}, status=400 if isinstance(error, InputError) else 504)
        response.headers.update(_HEADERS)
        return response

    return check


def _needs_token(request: web.Request) -> bool:
    if request.path.startswith("/d/"):  # a driver's link is signed, so it needs no token
        return False
    if request.method not in ("GET", "HEAD") or request.path.startswith(PRIVATE_PATHS):
        return True
    if not request.path.startswith(("/api/", "/metrics")):  # static pages and health checks hold no data
        return False
    # Check the Host header too, or another website could read the API through DNS rebinding.
    host = request.headers.get("Host", "")
    name = host[1:].partition("]")[0] if host.startswith("[") else host.partition(":")[0]
    proxied = any(header in request.headers for header in _PROXY_HEADERS)
    return proxied or not (is_loopback(request.remote or "") and is_loopback(name))
