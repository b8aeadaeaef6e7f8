"""A TLS context that checks the broker's certificate against the CA certificate on the board."""

import time

import machine
import tls  # not `ssl`, which only wraps `tls` and costs heap

from device_firmware.board.settings import CA_FILE, Settings

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any


def tls_context(settings: Settings) -> "Any":
    # Certificates are checked against the date, and the board wakes up in the year 2000.
    year, month, day = settings.provisioned
    if tuple(time.gmtime()[:3]) < (year, month, day):
        machine.RTC().datetime((year, month, day, 0, 23, 59, 0, 0))
    context = tls.SSLContext(tls.PROTOCOL_TLS_CLIENT)
    context.verify_mode = tls.CERT_REQUIRED  # type: ignore[attr-defined]  # missing from the stubs
    with open(CA_FILE, "rb") as file:
        context.load_verify_locations(file.read())
    return context
