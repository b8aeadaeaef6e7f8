"""Runs the `gridhop` command as `python -m gridhop`."""

import sys

from gridhop.cli import main

if __name__ == "__main__":
    sys.exit(main())
