"""The interface that the driver for each make of relay implements."""

from typing import Protocol

from msgspec import Struct

Command = tuple[str, bytes]  # a topic and a payload


class Observation(Struct, frozen=True, kw_only=True):
    """What one message from a relay says about its state. None means that the message does not say."""

    is_on: bool | None = None
    timer_s: float | None = None  # the relay switches itself off after this long; 0 if it has no timer
    timer_id: object = None  # changes when the timer starts anew
    power_w: float | None = None
    total_wh: float | None = None
    is_sensor_shared: bool = False  # `power_w` and `total_wh` are of several sockets together
    has_restarted: bool = False
    error: str | None = None  # that stops the relay from working; empty if it has none
    warning: str = ""


class Driver(Protocol):
    topics: list[str]
    keeps_timer: bool  # the timer is a setting, which is read back before the relay is ever switched on

    def prepare(self, timer_s: int) -> list[Command]:
        """Commands that configure the relay to start switched off after a power cut."""

    def switch_on(self, timer_s: int) -> list[Command]:
        """Commands that switch the relay on for `timer_s` and read the timer back."""

    def switch_off(self) -> list[Command]: ...

    def poll(self) -> list[Command]: ...

    def read(self, topic: str, payload: bytes) -> Observation | None: ...


def amount(value: object) -> float | None:
    return (
        float(value) if isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < 1e12 else None
    )
