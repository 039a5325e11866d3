"""Spending a budget in short batches, since compiled code sees neither the clock nor Ctrl-C."""

import concurrent.futures
import math
import threading
import time
from collections.abc import Callable, Sequence

_BATCH_SECONDS = 0.02
_FIRST_BATCH = 4
_GROWTH = 256  # A batch is at most this many times all before it, as the pace is only estimated.

# Does up to so many units of work, knowing the deadline, and returns how many it did.
Work = Callable[[int, float], int]


def deadline_after(started: float, time_limit: float | None) -> float:
    return math.inf if time_limit is None else started + time_limit


def in_batches(work: Work, total: int, deadline: float, stop: threading.Event | None = None) -> int:
    """Work until `total` units are done or time is up, but do at least one."""
    done, batch, before = 0, (_FIRST_BATCH if deadline == math.inf else 1), time.perf_counter()
    while True:
        count = work(min(batch, total - done), deadline)
        done, now = done + count, time.perf_counter()
        if done >= total or (done and now >= deadline) or (stop is not None and stop.is_set()):
            return done
        seconds = min(_BATCH_SECONDS, (deadline - now) / 2)
        if count:
            batch = max(1, min(int(count * seconds / max(now - before, 1e-7)), _GROWTH * done))
        before = now


def spend(workers: Sequence[Work], total: int, deadline: float, in_parallel: bool = True) -> int:
    """Give each worker a fixed share, so that the result does not depend on their speeds."""
    count = min(len(workers), total)
    shares = [(total + count - 1 - index) // count for index in range(count)]
    if count == 1 or not in_parallel:
        done = 0
        for index, share in enumerate(shares):
            now = time.perf_counter()
            done += in_batches(workers[index], share, now + (deadline - now) / (count - index))
        return done
    stop = threading.Event()
    with concurrent.futures.ThreadPoolExecutor(count - 1) as pool:
        try:
            others = [
                pool.submit(in_batches, workers[index], shares[index], deadline, stop)
                for index in range(1, count)
            ]
            done = in_batches(workers[0], shares[0], deadline)
            return done + sum(other.result() for other in others)
        finally:
            stop.set()
