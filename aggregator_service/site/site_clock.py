"""The time on a site's own wall clock, in which its drivers' habits repeat."""

from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

from aggregator_service.settings.site_settings import SiteSettings
from aggregator_service.storage.wall_clock import WallClock


class SiteClock:
    def __init__(self, settings: SiteSettings, clock: WallClock) -> None:
        self._zone, self._speed, self._clock = ZoneInfo(settings.timezone), settings.speed, clock

    def hour(self, instant_ms: float) -> float:
        return self.hour_of(self._clock.date_s(instant_ms))

    def hour_of(self, date_s: float) -> float:
        """Hours since 1970 by the local clock, in the site's scheduled time."""
        offset = datetime.fromtimestamp(date_s, self._zone).utcoffset() or timedelta()
        return (date_s + offset.total_seconds()) * self._speed / 3600
