"""Enters the main meter's plausible readings in the journal."""

from typing import NamedTuple

from aggregator_service.accounts.journal import Journal
from aggregator_service.settings.meters import MeterSettings
from aggregator_service.settings.site_settings import SiteSettings

PLAUSIBLE = 2  # times what the site's supply carries
PERSISTENT_READINGS = 3  # in a row, after which a reading is believed up to `POSSIBLE` times that
POSSIBLE = 10


class _Reading(NamedTuple):
    at_s: float
    power_w: float
    battery_w: float


class MeterLog:
    def __init__(self, site: SiteSettings, meter: MeterSettings, journal: Journal) -> None:
        self._journal, self._traits = journal, meter.traits()
        fuse_w = 3 * site.volts * site.circuits[0].max_a if site.circuits else site.highest_cap_w
        worst_w = 1000 * (meter.worst_case_kw or 0) or 3 * site.volts * (meter.worst_case_a or 0)
        self._supply_w = max(min(site.highest_cap_w, fuse_w), worst_w)
        self._latest: _Reading | None = None
        self._doubted = 0

    def power_w(self, date_s: float) -> float | None:
        """The latest plausible reading, unless the meter has fallen silent."""
        latest = self._latest
        return latest.power_w if latest and 1000 * (date_s - latest.at_s) <= self._traits.max_age_ms else None

    def add(self, at_s: float, power_w: float, battery_w: float) -> None:
        self._doubted = self._doubted + 1 if abs(power_w) > PLAUSIBLE * self._supply_w else 0
        if 0 < self._doubted < PERSISTENT_READINGS or abs(power_w) > POSSIBLE * self._supply_w:
            return
        before, self._latest = self._latest, _Reading(at_s, power_w, battery_w)
        if before and 0 < 1000 * (at_s - before.at_s) <= self._traits.max_age_ms:
            self._enter(before, self._latest)

    def _enter(self, first: _Reading, last: _Reading) -> None:
        """The power goes in a straight line between two readings, unless the meter reports each change."""
        journal = self._journal
        for key, _, from_s, to_s in journal.pieces(first.at_s, last.at_s):
            along = 0 if self._traits.changes_only else ((from_s + to_s) / 2 - first.at_s) / (last.at_s - first.at_s)
            quarter, hours = journal.quarter(key), (to_s - from_s) * journal.speed / 3600
            quarter.metered += (to_s - from_s) / (quarter.to_s - quarter.from_s)
            quarter.meter_wh += hours * (first.power_w + along * (last.power_w - first.power_w))
            quarter.battery_wh += hours * (first.battery_w + along * (last.battery_w - first.battery_w))
            journal.save(key)
