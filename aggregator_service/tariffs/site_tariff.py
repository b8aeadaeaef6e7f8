"""A running site's tariff: its settings, the prices that are known so far, and the month's peak."""

from aggregator_service.settings.tariff import TariffSettings
from aggregator_service.storage.store import Store
from aggregator_service.tariffs.demand import Demand
from aggregator_service.tariffs.prices import Prices


class SiteTariff:
    def __init__(self, settings: TariffSettings, zone: str, store: Store) -> None:
        self.settings = settings
        self.prices, self.demand = Prices(settings, zone, store), Demand(settings, zone, store)
