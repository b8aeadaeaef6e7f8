"""Questions about a site, answered offline: importers, sizing, comparisons, the solver, the paper's experiments."""
