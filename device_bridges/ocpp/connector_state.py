"""What the bridge keeps in its store about one connector."""

from msgspec import Struct, field

from device_bridges.ocpp.charges import Charge, Charges
from device_bridges.ocpp.limit import LimitState


class ConnectorState(Struct, omit_defaults=True):
    charges: Charges = field(default_factory=Charges)
    limit: LimitState = field(default_factory=LimitState)
    is_plugged: bool = True
    is_done: bool = False  # the driver has ended the charge, and the car is still there
    safe_w: int = 0  # the safe mode that the site has confirmed
    is_out_of_service: bool = False
    is_returning: bool = False  # it is back in service, and the charger has not yet shown that
    starts_itself: bool | None = None  # whether cars draw here before the bridge lets them; None until one has come

    @property
    def asking(self) -> Charge | None:
        """The open charge if it is asking for power: authorised, plugged in, and not stopped by an operator."""
        charge = self.charges.open
        is_held = self.is_out_of_service or not self.is_plugged
        return charge if charge and charge.allowed and not (is_held or charge.cancelled) else None
