"""The built-in policies, by name."""

from aggregator_service.errors import InputError, suggest
from aggregator_service.scheduling import (
    earliest_deadline,
    equal_share,
    highest_power,
    least_laxity,
    paper,
    paper_paced,
)
from aggregator_service.scheduling.lookahead import policy as lookahead
from aggregator_service.scheduling.model import Policy

DEFAULT_POLICY = "lookahead"

POLICIES = {
    policy.name: policy
    for policy in (
        Policy("lookahead", lookahead.plan, "reserve", "laxity", lookahead.Decision),
        Policy("paper", paper.plan, "when_late", "share"),
        Policy("paper-paced", paper_paced.plan, "when_late", "share"),
        Policy("earliest-deadline", earliest_deadline.plan),
        Policy("highest-power", highest_power.plan, order="energy"),
        Policy("least-laxity", least_laxity.plan, order="laxity"),
        Policy("equal-share", equal_share.plan, order="share", is_even=True),
    )
}
# The policies that the paper's benchmarks compare. The fault trials draw from this fixed list too, so that a seed
# always gives the same trial.
STUDIED_POLICIES = ("lookahead", "paper", "paper-paced", "earliest-deadline", "highest-power", "least-laxity")


def policy_named(name: str) -> Policy:
    if name not in POLICIES:
        raise InputError(f"policy: unknown policy {name!r}{suggest(name, POLICIES)}")
    return POLICIES[name]
