"""The time and memory measurements that the benchmarks share."""

import gc
import os
import time
import tracemalloc
from collections.abc import Callable
from pathlib import Path

REFERENCE = Path(os.environ.get("GRIDHOP_REFERENCE", Path(__file__).parents[2] / "shared"))


def best_s(work: Callable[[], object], repeats: int = 7) -> float:
    times = []
    for _ in range(repeats):
        gc.collect()
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return min(times)


def peak_bytes(work: Callable[[], object]) -> int:
    gc.collect()  # empties the free lists, whose reuse would go uncounted
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def peak_resident_mb(pid: int) -> float:
    """Return a process's peak resident memory. Linux only."""
    return int(Path(f"/proc/{pid}/status").read_text().split("VmHWM:")[1].split()[0]) / 1000


def cpu_s(pid: int) -> float:
    """Return the CPU time that a process has used. Linux only."""
    return sum(map(int, Path(f"/proc/{pid}/stat").read_text().split()[13:15])) / os.sysconf("SC_CLK_TCK")
