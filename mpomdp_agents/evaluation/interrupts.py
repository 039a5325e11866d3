"""Telling Ctrl-C from an error, and not letting it get lost."""

import _thread
import contextlib
import signal
import sys
import threading
from collections.abc import Iterator
from typing import Any

_RETRY_SECONDS = 0.02


def is_interrupt(error: BaseException | None) -> bool:
    """Inside compiled code or an import, it arrives wrapped in another exception."""
    seen = set()
    while error is not None and not isinstance(error, KeyboardInterrupt) and id(error) not in seen:
        seen.add(id(error))
        error = error.__cause__ or error.__context__
    return isinstance(error, KeyboardInterrupt)


def reraise_interrupt(error: BaseException) -> None:
    """For a handler that is about to swallow `error`."""
    if is_interrupt(error):
        raise KeyboardInterrupt from None


@contextlib.contextmanager
def interrupts_kept() -> Iterator[None]:
    """After a Ctrl-C, the block ends in KeyboardInterrupt, and prints no traceback.

    The compiler calls back into Python. There an interrupt is printed and dropped, and the
    compilation then goes on, or fails with an unrelated error.
    """
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    pressed, earlier_hook = False, sys.unraisablehook
    retries: list[threading.Timer] = []

    def note(*unused: Any) -> None:
        nonlocal pressed
        pressed = True
        raise KeyboardInterrupt

    def dropped(unraisable: Any) -> None:
        if is_interrupt(unraisable.exc_value):
            retries.append(threading.Timer(_RETRY_SECONDS, _thread.interrupt_main))
            retries[-1].start()
        elif not pressed:  # After one, half-built objects fail as they are collected.
            earlier_hook(unraisable)

    signal.signal(signal.SIGINT, note)
    sys.unraisablehook = dropped
    try:
        yield
        if retries:
            raise KeyboardInterrupt
    except Exception as error:
        if pressed:
            raise KeyboardInterrupt from error
        raise
    finally:
        for retry in retries:
            retry.cancel()
        sys.unraisablehook = earlier_hook
        signal.signal(signal.SIGINT, signal.default_int_handler)
