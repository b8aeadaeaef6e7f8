"""What a higher peak would cost in the present month."""

from collections.abc import Sequence

from aggregator_service.settings.tariff import TariffSettings

STEP_MARGIN = 0.97  # the share of a step's limit that is used, since one watt over it costs the whole next step


def peak_terms(tariff: TariffSettings, highest_kw: Sequence[float], today_kw: float) -> tuple[float, float]:
    """The import that adds nothing to the bill, and what each kW above that costs.

    `highest_kw` has the days' peaks whose mean is billed, highest first.
    """

    def free_under(limit_kw: float) -> float:
        return max(highest_kw[-1], today_kw, min(limit_kw, tariff.demand_days * limit_kw - sum(highest_kw[:-1])))

    if not tariff.demand_steps:
        return free_under(tariff.least_peak_kw), tariff.demand_charge_per_kw
    billed_kw = max(tariff.least_peak_kw, sum(highest_kw) / tariff.demand_days)
    above = [step for step in tariff.demand_steps if step.up_to_kw >= billed_kw]
    if len(above) < 2:
        return free_under(0), 0
    step, following = above[:2]
    return free_under(STEP_MARGIN * step.up_to_kw), (following.price - step.price) / (
        following.up_to_kw - step.up_to_kw
    )
