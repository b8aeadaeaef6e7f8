"""A call that waits in a charger's queue, and its answer once that has come."""

from dataclasses import dataclass

from device_bridges.ocpp.calls import Call


@dataclass(slots=True, eq=False)
class Errand:
    call: Call
    is_done: bool = False
    status: str | None = None  # of the answer, such as "Accepted"; None if the charger has not answered in time

    def answered(self, status: str | None, _now_ms: int) -> None:
        self.is_done, self.status = True, status
