"""Charging records, as their publishers export them, to a scenario."""
