"""The internals that this folder needs both from today's code and, while recording, from a release's."""

try:
    from aggregator_service.protocol import messages
    from aggregator_service.protocol.messages import Command
    from aggregator_service.settings.config import load_config
    from aggregator_service.site_claim import Claim
    from aggregator_service.storage.store import Store
    from sim_devices.scenarios.scenario import save_scenario
except ModuleNotFoundError:  # in 978b2bb
    from aggregator_service.config import load_config
    from aggregator_service.messages import Order as Command
    from aggregator_service.rivals import Claim
    from aggregator_service.store import Store
    from sim_devices.scenario import save_scenario

    from aggregator_service import messages

__all__ = ["Claim", "Command", "Store", "load_config", "messages", "save_scenario"]
