"""Compare any Python values, even those without `==`, and even after they have been changed."""

from collections.abc import Iterator, Mapping, Set
from typing import Any

import numpy as np


def snapshot(value: Any, enclosing: tuple[int, ...] = ()) -> Any:
    """An immutable picture of a value's contents. Equal contents give equal pictures."""
    if isinstance(value, float | complex | np.inexact):
        return repr(value)  # NaN differs from itself.
    if value is None or isinstance(value, int | str | bytes | np.generic):
        return value
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        return value.shape, value.dtype.str, value.tobytes()
    if id(value) in enclosing:
        return "cycle", enclosing.index(id(value))
    enclosing = (*enclosing, id(value))
    if isinstance(value, Mapping | Set):
        members = value.items() if isinstance(value, Mapping) else value
        return frozenset(snapshot(member, enclosing) for member in members)
    if isinstance(value, list | tuple):
        return tuple(snapshot(member, enclosing) for member in value)
    try:
        parts = value.__reduce_ex__(4)
    except Exception:  # What pickle cannot take apart, such as a function, counts by identity.
        return id(value)
    contents = [list(part) if isinstance(part, Iterator) else part for part in parts[1:]]
    return snapshot(contents, enclosing)
