"""The default policy; docs/lookahead.md explains it. `policy.py` chooses modes, and `advice.py` chooses moves."""
