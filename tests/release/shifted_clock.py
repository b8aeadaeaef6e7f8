"""Runs a `gridhop` command on another date: `python shifted_clock.py SECONDS_AHEAD ARGUMENTS...`.

Stored prices, peaks and deadlines apply only near the date on which they were recorded.
"""

import runpy
import sys
import time

if __name__ == "__main__":
    ahead_s, real_s = float(sys.argv.pop(1)), time.time
    time.time = lambda: real_s() + ahead_s
    runpy.run_module("gridhop", run_name="__main__")
