"""Timing a job beside its baseline."""

import math
import time
from collections.abc import Callable


def best_times(*jobs: Callable[[], object], rounds: int) -> list[float]:
    """The least time of each job, taken in turns so that each meets the same conditions."""
    best = [math.inf] * len(jobs)
    for _ in range(rounds):
        for index, job in enumerate(jobs):
            start = time.perf_counter()
            job()
            best[index] = min(best[index], time.perf_counter() - start)
    return best
