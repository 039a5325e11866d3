"""Kernels check no bounds, so a mistake in one can end the process that runs it."""

import contextlib
import ctypes
import os
import signal
import threading
from collections.abc import Iterator

from mpomdp_envs.compiled.snapshots import Frozen, UserKernel
from mpomdp_envs.model import Model

HINT = "if the model is your own, mpomdp_envs.check_model finds a kernel that indexes out of range"
_LAST_WORDS = f"mpomdp: error: compiled code crashed; {HINT}\n".encode()
_ACTION_BYTES = 512  # more than any system's `struct sigaction`
_Handler = ctypes.CFUNCTYPE(None, ctypes.c_int)
_explaining = threading.Lock()


def has_users_kernels(model: Model) -> bool:
    owners = [model, model.guide] if model.guide else [model]
    values = (value for owner in owners for value in vars(owner).values())
    return any(isinstance(value, UserKernel | Frozen) for value in values)


@contextlib.contextmanager
def crashes_explained() -> Iterator[None]:
    """Print a line before the process dies of a bad address.

    Python's own handlers run too late for this, after the faulting code has returned.
    """
    if os.name != "posix" or not _explaining.acquire(blocking=False):
        yield
        return
    system = ctypes.CDLL(None)
    before = {
        n: ctypes.create_string_buffer(_ACTION_BYTES) for n in (signal.SIGSEGV, signal.SIGBUS)
    }

    @_Handler
    def explain(number: signal.Signals) -> None:
        # On return the fault happens again, and meets the earlier handler.
        system.sigaction(number, before[number], None)
        os.write(2, _LAST_WORDS)

    try:
        for number, action in before.items():
            system.sigaction(number, None, action)
            system.signal(number, explain)
        yield
    finally:
        for number, action in before.items():
            system.sigaction(number, action, None)
        _explaining.release()
