"""Turns charging records, in whatever form they were exported, into a scenario."""
