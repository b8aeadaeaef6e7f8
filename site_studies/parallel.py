"""Runs independent jobs on all cores."""

import gc
import multiprocessing
import signal
from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeVar

Job = TypeVar("Job")
Answer = TypeVar("Answer")


def on_all_cores(work: Callable[[Job], Answer], jobs: Sequence[Job], on_done: Callable[[int], None]) -> list[Answer]:
    """Return each job's result, in the jobs' order. Ctrl-C reaches only this process, which then ends the workers."""
    answers: dict[int, Answer] = {}
    workers = max(1, min(len(jobs), multiprocessing.cpu_count()))
    with multiprocessing.get_context("spawn").Pool(workers, _begin) as pool:
        for number, answer in pool.imap_unordered(partial(_numbered, work), enumerate(jobs)):
            answers[number] = answer
            on_done(len(answers))
    return [answers[number] for number in range(len(jobs))]


def _begin() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    gc.set_threshold(100_000)  # replays make many small objects and next to no cycles


def _numbered(work: Callable[[Job], Answer], job: tuple[int, Job]) -> tuple[int, Answer]:
    return job[0], work(job[1])
