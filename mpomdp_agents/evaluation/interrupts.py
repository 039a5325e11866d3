"""Ctrl-C."""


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
