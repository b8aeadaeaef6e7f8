"""The steps of `gridhop board check`, which tests a provisioned board over USB and gives a remedy for each failure."""

import time
from collections.abc import Callable, Iterator
from typing import Any

from aggregator_service.errors import RunError
from gridhop.board.files import firmware_version
from gridhop.board.port import ask, mpremote
from gridhop.checks.verdict import Verdict

WEAK_DBM = -75
LITTLE_BYTES = 8192
LATE_MS = 500  # the protocol allows the cut-off to come this long after the lease ends
WATCHDOG_S = 1
BOOT_S = 3
RECONNECTIONS = 5  # a board with native USB loses its port for a moment when it resets

_PSRAM = "use a board with PSRAM and MicroPython's build for it"
_UNSAFE = "do not let this board switch a real load; try another official MicroPython build"
# Keyed by the ESP32's Wi-Fi status code.
_WIFI_CAUSES = {
    201: "no such network is in reach; check its name, and that it offers 2.4 GHz",
    202: "the password is wrong; provision again",
    204: "the password is probably wrong; provision again",
    15: "the password is probably wrong; provision again",
}
_BROKER_CAUSES = {
    "the broker refused": "provision again, and restart the broker so that it knows the login",
    "not correctly signed": "provision again, with --ca naming the authority that signed the broker's certificate",
    "not match": "the certificate is for another host name; use the certificate's name in --broker",
    "validity": "the certificate is not valid at the board's date; provision again, or renew it",
    "-202": "the board cannot look up the broker's name; provision with the broker's IP address",
}
_HAS_FIRMWARE = """
import json, os
print(json.dumps('device_firmware' in os.listdir() and 'trial.mpy' in os.listdir('device_firmware')))
"""


class BoardCheck:
    """Tests a board whose firmware has been stopped. `confirm` asks the user a question; `tell` instructs the user."""

    def __init__(
        self, port: str, seconds: float, confirm: Callable[[str], bool | None], tell: Callable[[str], None]
    ) -> None:
        self._port, self._wait_ms, self._confirm, self._tell = port, round(1000 * seconds), confirm, tell
        if not ask(port, _HAS_FIRMWARE):
            raise RunError("the board's Gridhop firmware is missing or too old to check; run `gridhop board provision`")
        self._board = self._call("describe")

    def verdicts(self, switch: bool) -> Iterator[Verdict]:
        board = self._board
        if board["firmware"] == firmware_version():
            yield Verdict("firmware", "ok", f"{board['device']} runs {board['firmware']}")
        else:
            text = f"the board runs {board['firmware']}; provision again to get {firmware_version()}"
            yield Verdict("firmware", "warning", text)
        modes = ", ".join(f"{mode_w / 1000:g}" for mode_w in board["modes_w"])
        question = (
            f"Switch the load through {modes} kW, a second each, "
            "ignoring the site's limit and the load's minimum on and off times?"
        )
        switch = switch or bool(self._confirm(question))
        yield self._outputs() if switch else Verdict("outputs", "warning", "not tested; answer yes, or pass --switch")
        if board["button_pin"] is not None:
            yield self._button()
        yield from network_verdicts(board, self._call("try_network", self._wait_ms))
        yield self._cut_off(switch)
        yield self._watchdog()

    def _outputs(self) -> Verdict:
        wrong = sorted({pin for mode_w in self._board["modes_w"] for pin in self._call("try_mode", mode_w)})
        if wrong:
            pins = ", ".join(map(str, wrong))
            return Verdict(
                "outputs", "failed", f"GPIO {pins} did not follow; look for a short, or a coil with no driver"
            )
        followed = self._confirm("Did the load take each mode in turn, and is it off now?")
        if followed is False:
            return Verdict("outputs", "failed", "the load did not follow; check the wiring, its supply and active_low")
        if followed is None and self._board["is_pwm"]:
            return Verdict("outputs", "warning", "each duty was set, but only the load can show whether it followed")
        return Verdict("outputs", "ok", f"the {'load' if followed else 'pins'} followed every mode")

    def _button(self) -> Verdict:
        pin = self._board["button_pin"]
        self._tell(f"Press and release the button on GPIO {pin} ...")
        match self._call("try_button", self._wait_ms):
            case "pressed":
                return Verdict("button", "ok", "pressed and released")
            case "closed":
                return Verdict("button", "failed", f"GPIO {pin} stays low; look for a short, or add a pull-up")
        return Verdict("button", "warning", f"no press was seen; the button must connect GPIO {pin} to ground")

    def _cut_off(self, switch: bool) -> Verdict:
        for _ in range(2):
            late_ms = self._call("try_cut_off", self._board["modes_w"][0], switch)
            if late_ms is not None and 0 <= late_ms <= LATE_MS:
                return Verdict("cut-off", "ok", f"{late_ms} ms after the lease, with the network blocked")
        seen = "did not end" if late_ms is None else f"ended {abs(late_ms)} ms {'late' if late_ms > 0 else 'early'}"
        return Verdict("cut-off", "failed", f"with the network blocked, the lease {seen}; {_UNSAFE}")

    def _watchdog(self) -> Verdict:
        mpremote(self._port, "exec", "--no-follow", f"import machine; starved = machine.WDT(timeout={WATCHDOG_S}000)")
        time.sleep(WATCHDOG_S + BOOT_S)
        script = "import json, machine; print(json.dumps('starved' not in globals() and machine.reset_cause() == 3))"
        for _ in range(RECONNECTIONS):
            try:
                if ask(self._port, script):
                    return Verdict("watchdog", "ok", "the watchdog reset the board")
                return Verdict("watchdog", "failed", f"the watchdog did not reset the board; {_UNSAFE}")
            except RunError:
                time.sleep(1)
        return Verdict("watchdog", "failed", "the board did not come back; see whether its port changed, and press EN")

    def _call(self, step: str, *arguments: object) -> Any:
        call = f"{step}({', '.join(map(repr, arguments))})"
        return ask(self._port, f"import json\nfrom device_firmware.trial import {step}\nprint(json.dumps({call}))")


def network_verdicts(board: dict[str, Any], seen: dict[str, Any]) -> Iterator[Verdict]:
    """The verdicts on Wi-Fi, broker, memory and grant. A failure of Wi-Fi or the broker ends the list."""
    ssid, rssi, free_bytes = board["wifi_ssid"], seen["rssi"], seen.get("free_bytes")
    if rssi is None:
        status = seen["wifi_status"]
        cause = _WIFI_CAUSES.get(status, f"status {status}; check its name and password, and that it offers 2.4 GHz")
        yield Verdict("Wi-Fi", "failed", f"cannot join {ssid}: {cause}")
        return
    if rssi < WEAK_DBM:
        yield Verdict("Wi-Fi", "warning", f"{ssid} is weak, at {rssi} dBm; move the board or the access point")
    else:
        yield Verdict("Wi-Fi", "ok", f"{ssid}, at {rssi} dBm")
    part = "TLS" if board["tls"] else "broker"
    if free_bytes is None:
        usual = "see that the broker runs, listens on the network, and that no firewall is in between"
        remedy = next((text for sign, text in _BROKER_CAUSES.items() if sign in seen["failure"]), usual)
        remedy = f"the board ran out of memory; {_PSRAM}" if seen["is_starved"] else remedy
        yield Verdict(part, "failed", f"{board['broker']}: {seen['failure'] or 'no answer'}: {remedy}")
        return
    yield Verdict(part, "ok", f"logged in at {board['broker']}")
    if free_bytes < LITTLE_BYTES or seen["is_starved"]:
        yield Verdict("memory", "warning", f"only {free_bytes / 1024:.0f} kB are left once connected; {_PSRAM}")
    else:
        yield Verdict("memory", "ok", f"{free_bytes / 1024:.0f} kB are left once connected")
    if seen["is_granted"]:
        yield Verdict("grant", "ok", f"{seen['site']} answered: {seen['reason']}")
    else:
        cause = seen["reason"] or "see that the site runs, and that the board's login is for this device"
        yield Verdict("grant", "failed", f"no grant came from {seen['site']}: {cause}")
