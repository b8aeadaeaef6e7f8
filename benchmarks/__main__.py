"""Runs the benchmarks, each in a process of its own: all of them, or those that are named."""

import subprocess
import sys

NAMES = [
    "replay_speed",
    "plan_speed",
    "long_run",
    "report_rate",
    "live_site",
    "bridge_load",
    "statements",
    "demo_start",
    "policy_quality",
    "rehearsal_speed",
    "real_sites",
    "faults",
    "board_heap",
    "board_boots",
]

if unknown := set(sys.argv[1:]) - set(NAMES):
    sys.exit(f"unknown benchmark {min(unknown)}; choose from {', '.join(NAMES)}")
failed = False
for name in sys.argv[1:] or NAMES:
    print(f"\n{name}", flush=True)
    failed |= subprocess.call([sys.executable, "-m", f"benchmarks.{name}"]) != 0
sys.exit(failed)
