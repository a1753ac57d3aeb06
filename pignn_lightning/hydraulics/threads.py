"""Sharing the samples of a kernel between threads.

The cores of a shared machine run at unequal and changing speeds, and a sleeping thread can take a millisecond to start.
So no thread is given a fixed share. The caller begins at once, and each thread takes the next portion when it is free.
"""

import functools
import math
import os
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import torch

from pignn_lightning.hydraulics.kernels.lanes import WIDTH, Array

# Both are in links times samples, and were set by timing networks of 30 to 900 links on two cores.
VALUES_PER_THREAD = 60_000  # less work than this, which is about 1.5 ms, does not repay waking a thread
_LEAST_PORTION = 8_000  # a smaller portion would spend much of its time in Python


def thread_count(links: int, samples: int) -> int:
    """Return how many threads this much work repays, up to `torch.get_num_threads()`."""
    return max(1, min(links * samples // VALUES_PER_THREAD, samples // WIDTH, torch.get_num_threads()))


def portions(links: int, samples: int, threads: int) -> list[slice]:
    """Cut the samples into whole blocks by guided self-scheduling (Polychronopoulos and Kuck, 1987).

    Each portion is a share of what is left, so there are few of them, and the threads end at nearly the same time.
    """
    found = []
    first = 0
    while first < samples:
        size = max((samples - first) / (2 * threads), _LEAST_PORTION / links)
        end = min(first + WIDTH * math.ceil(size / WIDTH), samples)
        found.append(slice(first, end))
        first = end
    return found


@functools.cache
def _pool() -> ThreadPoolExecutor:
    """Return the pool of helper threads.

    The pool is kept between calls. It starts a thread only when it has none that is idle.
    """
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="pignn")


if hasattr(os, "register_at_fork"):  # A child process has none of its parent's threads.
    os.register_at_fork(after_in_child=_pool.cache_clear)


def share_out(run: Callable[[Array], None], links: int, chosen: Array) -> None:
    """Call `run` on portions of the samples `chosen`. It returns or raises only once no thread is still at work."""
    threads = thread_count(links, len(chosen))
    if threads == 1:
        run(chosen)
        return
    waiting = deque(portions(links, len(chosen), threads))

    def take_portions() -> None:
        try:
            while True:
                try:
                    portion = waiting.popleft()
                except IndexError:
                    return
                run(chosen[portion])
        finally:
            waiting.clear()  # After an error or Ctrl-C, the other threads stop too.

    helpers = []
    with suppress(RuntimeError):  # The interpreter is shutting down, or no thread can be started.
        for _ in range(threads - 1):
            helpers.append(_pool().submit(take_portions))
    try:
        take_portions()
    finally:
        started = [helper for helper in helpers if not helper.cancel()]
        errors = [helper.exception() for helper in started]
    for error in filter(None, errors):
        raise error
