"""Replay through a whole installation in virtual time: the real site, bridge and driver's page; simulated hardware."""
