"""Scenarios and schedules: their files, their generator, and the rules that score them."""
