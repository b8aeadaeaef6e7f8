"""Scenarios, simulated devices, replay and studies."""
