"""Where each device is connected."""

from collections.abc import Collection, Mapping

from msgspec import Struct

from aggregator_service.circuits.tree import AmpsPerKw, CircuitTree, Wiring
from aggregator_service.errors import InputError


class WiringSettings(Struct, frozen=True):
    circuit: str | None = None
    phases: tuple[int, ...] | None = None  # unknown if not given
    amps_per_kw: AmpsPerKw | None = None


class SiteWiring:
    def __init__(self, tree: CircuitTree, settings: Mapping[str, WiringSettings]) -> None:
        self.tree = tree
        self._wirings: dict[str, Wiring | None] = {}
        for device, wiring in settings.items():
            try:
                self.connect(device, wiring)
            except InputError as error:
                raise InputError(f"wiring.{device}.{error}") from None

    def of(self, device: str, terminals: Collection[int] = ()) -> Wiring | None:
        """Return a device's wiring.

        `terminals`, counted from 1, are those that the device reports using, which may put its power on fewer phases.
        """
        whole = self._wirings.get(device, self.tree.unknown_wiring)
        if not (terminals and whole and whole.known):
            return whole
        phases = tuple(phase for terminal, phase in enumerate(whole.phases, 1) if terminal in terminals)
        if len(phases) in (0, len(whole.phases)):
            return whole
        return self.tree.wiring(whole.circuit, phases, whole.amps_per_kw * len(whole.phases) / len(phases))

    def connect(self, device: str, settings: WiringSettings) -> None:
        """Set a device's wiring. Call this only while the site holds no power for the device."""
        if settings.phases is None:
            self._wirings[device] = self.tree.on_any_phase(settings.circuit, settings.amps_per_kw)
        else:
            self._wirings[device] = self.tree.wiring(settings.circuit, settings.phases, settings.amps_per_kw)
