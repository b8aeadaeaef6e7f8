"""Backs up an installation into one file, and restores it. `make.py` and `restore.py` are the ways in."""
