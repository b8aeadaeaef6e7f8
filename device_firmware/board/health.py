"""The board's health figures for its reports: firmware version, reset cause, uptime, signal and free memory."""

import gc

import machine

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

_RESET_CAUSES = "unknown power reset watchdog sleep console"  # indexed by `machine.reset_cause()`


def health(firmware: str, wifi: "Any", now_ms: int) -> "dict[str, Any]":
    gc.collect()
    return {
        "firmware": firmware,
        "reset": _RESET_CAUSES.split()[machine.reset_cause()],
        "uptime_s": now_ms // 1000,
        "rssi": wifi.status("rssi"),
        "free_bytes": gc.mem_free(),
    }
