"""Loads, meters and wires as they really behave. None of it knows how a site reasons."""
