"""From devices and supply to a snapshot for the policy, and from its plan to a target for each device."""
