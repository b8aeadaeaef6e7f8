"""The configuration, and reading files as people save them."""
