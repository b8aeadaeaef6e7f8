"""The built-in policies, by name."""

from aggregator_service.documents import suggest
from aggregator_service.errors import InputError
from aggregator_service.scheduling import earliest_deadline, highest_power, least_laxity, paper, paper_paced
from aggregator_service.scheduling.model import Policy

DEFAULT_POLICY = "paper"

POLICIES = {
    policy.name: policy
    for policy in (
        Policy("paper", paper.plan, "when_late"),
        Policy("paper-paced", paper_paced.plan, "when_late"),
        Policy("earliest-deadline", earliest_deadline.plan),
        Policy("highest-power", highest_power.plan),
        Policy("least-laxity", least_laxity.plan),
    )
}


def policy_named(name: str) -> Policy:
    if name not in POLICIES:
        raise InputError(f"policy: unknown policy {name!r}{suggest(name, POLICIES)}")
    return POLICIES[name]
