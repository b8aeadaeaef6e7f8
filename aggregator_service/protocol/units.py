"""From a scenario's decimal kW and kWh to the protocol's whole W and Wh, rounded to the safe side."""

import math
from typing import Annotated

from msgspec import Meta

MS_PER_HOUR = 3_600_000

Amount = Annotated[float, Meta(ge=0, le=1e6)]  # kW or kWh in a user's file


def milli_up(kilo: float) -> int:
    """Convert kW or kWh to W or Wh, rounding up. For what is needed: modes, remaining energy, a trip."""
    return math.ceil(kilo * 1000 - 1e-6)


def milli_down(kilo: float) -> int:
    """Convert kW or kWh to W or Wh, rounding down. For what is available: a cap, energy on board."""
    return math.floor(kilo * 1000 + 1e-6)
