"""Enforces the cap whatever the policy does: the ledger of held power, the grants that it checks, and its storage."""
