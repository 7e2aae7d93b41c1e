"""Shares a frame's pixels among threads."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise

Ranges = Iterator[tuple[int, int]]

_LEAST_PIXELS_PER_THREAD = 256
_LEAST_PIXELS_PER_RANGE = 96


def share_pixels(job: Callable[[Ranges], None], pixels: int, threads: int) -> None:
    """Call `job` once in each thread. It takes ranges of pixels until none is left."""
    threads = max(1, min(threads, pixels // _LEAST_PIXELS_PER_THREAD))
    ranges = iter(_ranges(pixels, threads))
    if threads == 1:
        job(ranges)
        return
    with ThreadPoolExecutor(threads - 1, thread_name_prefix="estimator") as pool:
        others = [pool.submit(job, ranges) for _ in range(threads - 1)]
        job(ranges)
        for other in others:
            other.result()


def _ranges(pixels: int, threads: int) -> list[tuple[int, int]]:
    """They shrink, so that all threads end together."""
    edges = [0]
    while left := pixels - edges[-1]:
        size = left if threads == 1 else max(left // (2 * threads), _LEAST_PIXELS_PER_RANGE)
        edges.append(edges[-1] + min(size, left))
    return list(pairwise(edges))
