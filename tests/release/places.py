"""The internals that this folder needs, from today's code and, while recording, from the newest release's.

When one of them moves, follow it here.
"""

from aggregator_service.protocol import messages
from aggregator_service.settings.config import Config, load_config
from aggregator_service.site_claim import Claim
from aggregator_service.storage.store import Store
from sim_devices.scenarios.scenario import save_scenario

__all__ = ["Claim", "Config", "Store", "load_config", "messages", "save_scenario", "store_move"]


def store_move(config, tag, **terms):
    """Writes into `drivers.json` that a driver has accepted the offer of another site. Only recording needs it."""
    try:
        from aggregator_service.dashboard.drivers.records import DriverRecords, Transfer  # in 29aa289
    except ModuleNotFoundError:
        from site_portal.drivers.records import DriverRecords, Transfer

    records = DriverRecords(config)
    records.transfers[tag] = Transfer(**terms)
    records.save()
