"""Comparisons, the paper's experiments, and their reports."""
