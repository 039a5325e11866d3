"""Preparing on several cores, in forked copies of this process.

Threads would not do: a Python model holds the interpreter's lock, and so does much of training.
A fork starts in milliseconds with the model and the candidates in place, so only results travel.
"""

import contextlib
import contextvars
import multiprocessing
import os
import signal
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from multiprocessing.connection import Connection
from typing import Any, NoReturn, TypeVar

import numpy as np

Item = TypeVar("Item")
Result = TypeVar("Result")
_processes = contextvars.ContextVar("processes", default=1)


def usable_processes(threads: int) -> int:
    """Elsewhere than on Linux, a fork is missing or unsafe."""
    return threads if sys.platform == "linux" else 1


@contextlib.contextmanager
def using(count: int) -> Iterator[None]:
    token = _processes.set(count)
    try:
        yield
    finally:
        _processes.reset(token)


def processes() -> int:
    return _processes.get()


class Crew:
    """One process's place among those that run the same function. The first is the original."""

    def __init__(self, rank: int, size: int, links: Sequence[Connection]) -> None:
        self.rank, self.size, self._links = rank, size, links

    def gather(self, own: Result) -> list[Result]:
        """The first process gets every one's value, in their order."""
        if self.rank:
            self._links[0].send(own)
            return []
        return [own, *map(_received, self._links)]

    def average(self, arrays: Sequence[np.ndarray]) -> None:
        """In place, so that all processes have the same values."""
        if self.size == 1:
            return
        parts = self.gather(arrays)
        if self.rank:
            means = self._links[0].recv()
        else:
            means = [sum(copies) / self.size for copies in zip(*parts, strict=True)]
            for link in self._links:
                link.send(means)
        for array, mean in zip(arrays, means, strict=True):
            array[...] = mean


def _received(link: Connection) -> Any:
    try:
        message = link.recv()
    except (EOFError, ConnectionError):
        raise RuntimeError("a process that helped to prepare has died: try threads=1") from None
    if isinstance(message, BaseException):
        raise message
    return message


def together(work: Callable[[Crew], Result], size: int) -> Result:
    """Run `work` here and in `size - 1` forks. It gives this process's result."""
    links: list[Connection] = []
    with contextlib.ExitStack() as stack:
        for rank in range(1, size):
            here, there = multiprocessing.Pipe()
            links.append(stack.enter_context(here))
            # Python warns if there is any other thread, even a progress bar's.
            with there, warnings.catch_warnings(action="ignore", category=DeprecationWarning):
                if (child := os.fork()) == 0:
                    _serve(work, Crew(rank, size, [there]), links)
            stack.callback(os.waitpid, child, 0)
            stack.callback(os.kill, child, signal.SIGKILL)
        return work(Crew(0, size, links))


def _serve(work: Callable[[Crew], object], crew: Crew, inherited: list[Connection]) -> NoReturn:
    try:
        signal.signal(signal.SIGINT, signal.SIG_IGN)  # The original ends its forks.
        for link in inherited:  # Or this one would not notice the original's death.
            link.close()
        work(crew)
    except BaseException as error:
        with contextlib.suppress(Exception):
            crew.gather(_portable(error))
    finally:
        os._exit(0)


def _portable(error: BaseException) -> BaseException:
    """A user's exception may not survive pickling."""
    is_plain = type(error).__module__ == "builtins" and all(type(a) is str for a in error.args)
    return error if is_plain else RuntimeError(f"{type(error).__name__}: {error}")


def shared_out(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """`function` of each item. It must change nothing that matters afterwards."""
    size = min(processes(), len(items))

    def work(crew: Crew) -> list[list[Result]]:
        return crew.gather([function(item) for item in items[crew.rank :: size]])

    parts = together(work, size)
    return [parts[index % size][index // size] for index in range(len(items))]
