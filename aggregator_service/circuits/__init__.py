"""Fuses on three phases: how they nest, which of them a device loads, and what flows through each."""
