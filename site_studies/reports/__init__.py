"""The studies' results as self-contained pages."""
