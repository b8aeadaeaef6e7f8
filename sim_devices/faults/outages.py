"""Starts and ends the faults that trials share: a crash, a one-way partition, and a broker outage."""

from collections.abc import Mapping
from typing import Protocol

from sim_devices.faults.network import Network

SHARED_FAULTS = ("crash", "deaf", "mute", "broker")


class Machine(Protocol):
    def start(self) -> None: ...

    def connect(self) -> None: ...

    def crash(self) -> None: ...


def set_fault(fault: str, name: str, network: Network, machines: Mapping[str, Machine], *, active: bool) -> None:
    if fault == "crash":
        (machines[name].crash if active else machines[name].start)()
    elif fault in ("deaf", "mute"):
        side = network.deaf if fault == "deaf" else network.mute
        (side.add if active else side.discard)(name)
    elif fault == "broker" and active:
        network.stop()
    elif fault == "broker":
        network.running = True
        for machine in machines.values():
            machine.connect()
