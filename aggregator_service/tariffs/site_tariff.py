"""A running site's tariff: its settings, and the prices that are known so far."""

from aggregator_service.settings.tariff import TariffSettings
from aggregator_service.storage.store import Store
from aggregator_service.tariffs.prices import Prices


class SiteTariff:
    def __init__(self, settings: TariffSettings, zone: str, store: Store) -> None:
        self.settings, self.prices = settings, Prices(settings, zone, store)
