"""The built-in policies, by name."""

from aggregator_service.errors import InputError, suggest
from aggregator_service.scheduling import earliest_deadline, highest_power, least_laxity, paper, paper_paced
from aggregator_service.scheduling.lookahead import packing
from aggregator_service.scheduling.model import Policy

DEFAULT_POLICY = "lookahead"

POLICIES = {
    policy.name: policy
    for policy in (
        Policy("lookahead", packing.plan, "reserve", "laxity"),
        Policy("paper", paper.plan, "when_late", "share"),
        Policy("paper-paced", paper_paced.plan, "when_late", "share"),
        Policy("earliest-deadline", earliest_deadline.plan),
        Policy("highest-power", highest_power.plan, order="energy"),
        Policy("least-laxity", least_laxity.plan, order="laxity"),
    )
}


def policy_named(name: str) -> Policy:
    if name not in POLICIES:
        raise InputError(f"policy: unknown policy {name!r}{suggest(name, POLICIES)}")
    return POLICIES[name]
