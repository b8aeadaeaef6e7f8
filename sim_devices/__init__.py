"""Simulated devices, and what runs them: scenarios, replay and fault trials."""
