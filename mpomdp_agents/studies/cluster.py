"""Episodes on a Dask cluster."""

import collections
import concurrent.futures
import logging
import time
from collections.abc import Iterator
from typing import Any

from mpomdp_agents.evaluation import crashes
from mpomdp_agents.studies.text import one_line
from mpomdp_agents.studies.workers import Fault, Outcome, Task, Workers, attempt
from mpomdp_envs.extras import import_extra

_CONNECT_SECONDS = 10
_POLL_SECONDS = 0.5
_TASKS_PER_THREAD = 2
_log = logging.getLogger("mpomdp.study")
_DASK_LOGS = [logging.getLogger(name) for name in ("distributed.client", "tornado.application")]


class ClusterWorkers(Workers):
    """Dask gives a lost worker's episodes to another, and gives up on those that keep killing.

    It blames every episode that such a worker held, so each gets one more try, alone.
    """

    def __init__(self, address: str) -> None:
        distributed = import_extra("distributed", "dask", "running on a cluster")
        self._address = address
        try:
            self._client = distributed.Client(
                address, timeout=_CONNECT_SECONDS, set_as_default=False
            )
        except (OSError, ValueError) as error:
            raise ConnectionError(
                f"no Dask scheduler answers at {address}: {one_line(error)}"
            ) from None
        for log in _DASK_LOGS:
            log.addFilter(_without_traceback)

    def close(self) -> None:
        self._client.close()
        for log in _DASK_LOGS:
            log.removeFilter(_without_traceback)

    def run(self, tasks: Iterator[Task]) -> Iterator[tuple[Task, Outcome] | None]:
        executor = self._client.get_executor(pure=False)
        running: dict[Any, Task] = {}
        suspects: collections.deque[Task] = collections.deque()
        alone = None
        threads: int | None = None
        counted = -_POLL_SECONDS
        while True:
            if time.monotonic() - counted >= _POLL_SECONDS:  # Workers come and go.
                before, threads, counted = threads, self._threads(), time.monotonic()
                self.count = max(threads, 1)
                if threads == 0 and before != 0:
                    _log.warning("waiting for a worker to join %s", self._address)
            room = 0 if alone in running else _TASKS_PER_THREAD * self.count
            while len(running) < room and (task := next(tasks, None)):
                running[executor.submit(_attempt, _Opaque(task))] = task
            if suspects and not running:
                alone = executor.submit(_attempt, _Opaque(suspects[0]))
                running[alone] = suspects.popleft()
            if not running:
                return
            done, _ = concurrent.futures.wait(running, _POLL_SECONDS, "FIRST_COMPLETED")
            lost = [future for future in done if future.cancelled() or future.exception()]
            for future in done.difference(lost):
                yield running.pop(future), future.result()
            for future in lost:
                self._threads()  # If the scheduler is gone, the episode is not at fault.
                if future is not alone and _killed_workers(future):
                    suspects.append(running.pop(future))
                else:
                    yield running.pop(future), _fault(future)
            yield None

    def _threads(self) -> int:
        try:
            if self._client.status == "running":
                return sum(self._client.nthreads().values())
        except (OSError, RuntimeError):
            pass
        raise ConnectionError(f"lost the Dask scheduler at {self._address}")


def _without_traceback(record: logging.LogRecord) -> bool:
    """Dask logs one when the scheduler goes away, which `run` reports in a line."""
    return not record.exc_info


class _Opaque:
    """Dask looks inside tuples and dataclasses for tasks of its own; this it leaves alone."""

    def __init__(self, task: Task) -> None:
        self.task = task


def _attempt(wrapped: _Opaque) -> Outcome:
    return attempt(wrapped.task)


def _killed_workers(future: Any) -> bool:
    return not future.cancelled() and type(future.exception()).__name__ == "KilledWorker"


def _fault(future: Any) -> Fault:
    if future.cancelled():
        return Fault("the scheduler cancelled it")
    if _killed_workers(future):
        return Fault(f"every worker that tried it died; {crashes.HINT}")
    error = future.exception()
    return Fault(f"{type(error).__name__}: {one_line(error)}")
