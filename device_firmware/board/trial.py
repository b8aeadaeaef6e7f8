"""The steps of `gridhop board check` that run on the board, while the firmware is stopped. Each returns its result."""

import gc
import socket
import time

import network
from machine import Pin

from device_firmware.board.assembly import assemble, load_settings, make_outputs
from device_firmware.board.clock import Clock, pause
from device_firmware.board.guard import SAMPLE_MS, Guard
from device_firmware.board.panel import Panel

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

LEASE_MS = 1000
BLOCKED_S = 2


class Recorder:
    """Records the guard's latest switch, and passes it on to the real outputs if there are any."""

    def __init__(self, outputs: "Any") -> None:
        self._outputs = outputs
        self.mode_w, self.ticks = 0, time.ticks_ms()

    def apply(self, mode_w: int) -> None:
        if self._outputs:
            self._outputs.apply(mode_w)
        self.ticks = time.ticks_ms()
        self.mode_w = mode_w

    def park(self) -> None:
        if self._outputs:
            self._outputs.park()


def describe() -> "dict[str, Any]":
    chosen = load_settings()
    return {
        "device": chosen.profile.device,
        "firmware": chosen.firmware,
        "modes_w": chosen.profile.defaults["modes_w"],
        "is_pwm": chosen.pwm_pin is not None,
        "button_pin": chosen.button_pin,
        "wifi_ssid": chosen.wifi_ssid,
        "broker": f"{chosen.host}:{chosen.port}",
        "tls": chosen.tls,
    }


def try_mode(mode_w: int) -> list[int]:
    """Hold a mode for a second, then switch off. Returns the relay pins that read the wrong level in either state."""
    chosen, wrong = load_settings(), set()
    guard = Guard(make_outputs(chosen), Panel(chosen))
    try:
        guard.start()
        for held_w, held_ms in ((mode_w, LEASE_MS), (0, 100)):
            guard.set(held_w, 0, time.ticks_add(time.ticks_ms(), 2 * LEASE_MS))
            pause(held_ms)
            for n in {n for pins in chosen.relays.values() for n in pins}:
                if (bool(Pin(n).value()) != chosen.active_low) != (n in chosen.relays.get(held_w, ())):
                    wrong.add(n)
    finally:
        guard.stop()
    return sorted(wrong)


def try_button(wait_ms: int) -> str:
    """Wait for the button to be pressed and released. Returns "pressed", or else its state: "closed" or "open"."""
    clock, button = Clock(), Panel(load_settings()).button
    was_closed = button.closed
    while clock.now_ms() < wait_ms and (button.closed or not was_closed):
        button.sample()
        was_closed = was_closed or button.closed
        pause(SAMPLE_MS)
    return "closed" if button.closed else "pressed" if was_closed else "open"


def try_network(wait_ms: int) -> "dict[str, Any]":
    """Run the firmware's normal start up to its first grant, without switching an output or saving anything."""
    board, wifi = assemble(load_settings(), Recorder(None)), network.WLAN(network.STA_IF)
    seen: dict[str, Any] = {}
    try:
        board.start()
        while board.clock.now_ms() < wait_ms and not board.agent.lease.answered:
            board.agent.tick(board.clock.now_ms())
            board.exchange()
            if board.uplink.connection and "free_bytes" not in seen:
                gc.collect()
                seen["free_bytes"] = gc.mem_free()
    except MemoryError:
        pass
    finally:
        board.stop()
    seen["wifi_status"], seen["rssi"] = wifi.status(), wifi.status("rssi") if wifi.isconnected() else None
    seen["failure"], seen["is_starved"] = board.uplink.failure, board.uplink.starved > 0
    seen["site"], seen["is_granted"], seen["reason"] = board.agent.site, board.agent.lease.answered, board.agent.reason
    return seen


def try_cut_off(mode_w: int, switch: bool) -> int | None:
    """By how many milliseconds a lease overran while the main thread was stuck on a socket. None if it never ended."""
    chosen = load_settings()
    outputs = Recorder(make_outputs(chosen) if switch else None)
    guard, silent = Guard(outputs, Panel(chosen)), socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    try:
        guard.start()
        network.WLAN(network.STA_IF).disconnect()
        silent.settimeout(BLOCKED_S)
        ends = time.ticks_add(time.ticks_ms(), LEASE_MS)
        guard.set(mode_w, 0, ends)
        try:
            silent.recv(1)
        except OSError:
            pass
        return None if outputs.mode_w else time.ticks_diff(outputs.ticks, ends)
    finally:
        guard.stop()
        silent.close()
