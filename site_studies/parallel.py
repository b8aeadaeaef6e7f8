"""Independent jobs on all cores."""

import multiprocessing
import signal
from collections.abc import Callable, Sequence
from typing import TypeVar

Job = TypeVar("Job")
Answer = TypeVar("Answer")


def on_all_cores(work: Callable[[Job], Answer], jobs: Sequence[Job], on_done: Callable[[int], None]) -> list[Answer]:
    """The answers in the jobs' order. Ctrl-C reaches only this process, which then ends the workers."""
    answers = []
    workers = max(1, min(len(jobs), multiprocessing.cpu_count()))
    with multiprocessing.get_context("spawn").Pool(workers, signal.signal, (signal.SIGINT, signal.SIG_IGN)) as pool:
        for answer in pool.imap(work, jobs):
            answers.append(answer)
            on_done(len(answers))
    return answers
