"""Offline studies of a site: importers, supply sizing, policy comparisons, the solver and the paper's experiments."""
