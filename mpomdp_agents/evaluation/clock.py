"""Wall time without compilation."""

import contextlib
import time
from collections.abc import Callable, Iterator

from numba.core import event


@contextlib.contextmanager
def running_clock() -> Iterator[Callable[[], float]]:
    """A clock that stands still while Numba compiles or loads a function.

    Rare branches of a search are compiled when first reached, which no warm-up can promise.
    """
    compiling = event.TimingListener()
    with event.install_listener("numba:compiler_lock", compiling):
        yield lambda: time.perf_counter() - (compiling.duration if compiling.done else 0.0)
