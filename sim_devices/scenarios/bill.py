"""What the devices add to the sites' electricity bills."""

from sim_devices.scenarios.scenario import Scenario, Site

Delivered = dict[tuple[str, int], float]  # the kWh of each site and slot


def added_cost(scenario: Scenario, delivered_kwh: Delivered) -> float:
    sites, hours = {site.id: site for site in scenario.sites}, scenario.slot_hours
    own_peaks_kw = {id: site.own_peak_kw for id, site in sites.items()}
    peaks_kw, cost = dict(own_peaks_kw), 0.0
    for (id, slot), kwh in delivered_kwh.items():
        site = sites[id]
        cost += energy_cost(site, slot, kwh, hours)
        peaks_kw[id] = max(peaks_kw[id], (site.other_at(slot) * hours + kwh) / hours)
    return cost + sum(site.demand_charge_per_kw * (peaks_kw[id] - own_peaks_kw[id]) for id, site in sites.items())


def energy_cost(site: Site, slot: int, kwh: float, hours: float) -> float:
    """What the devices' energy in one slot adds to the site's bill, without the demand charge."""
    other_kwh = site.other_at(slot) * hours
    return _bill(site, slot, other_kwh + kwh) - _bill(site, slot, other_kwh)


def _bill(site: Site, slot: int, import_kwh: float) -> float:
    return import_kwh * (site.price_at(slot) if import_kwh > 0 else site.export_at(slot))
