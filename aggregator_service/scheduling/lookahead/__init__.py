"""The default policy; docs/lookahead.md explains it. `packing` chooses modes, `room` chooses moves."""
