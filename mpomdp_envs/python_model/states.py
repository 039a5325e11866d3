"""Python states, and the integers that stand for them in compiled code."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

UNKNOWN_SIZE = 2**31 - 1
_LAST_HANDLE = UNKNOWN_SIZE


class StateTable:
    """Handles are reused as late as possible, so that one used after its release is an error."""

    def __init__(self) -> None:
        self.states: dict[int, Any] = {}
        self._latest = 0  # Never a handle, so rows of zeros hold nothing.

    def read(self, row: memoryview) -> Any:
        return self.states[row[0]]

    def write(self, state: Any, row: memoryview) -> None:
        row[0] = self.add(state)

    def add(self, state: Any) -> int:
        handle = self._latest % _LAST_HANDLE + 1
        while handle in self.states:
            handle = handle % _LAST_HANDLE + 1
        self.states[handle] = state
        self._latest = handle
        return handle

    def keep_only(self, rows: Iterable[NDArray[np.int32]]) -> None:
        states = self.states
        handles = (handle for array in rows for handle in array.ravel().tolist())
        self.states = {handle: states[handle] for handle in handles if handle in states}


class AnyState(spaces.Space[Any]):
    """The state space of a model that declares none."""

    @property
    def is_np_flattenable(self) -> bool:
        return False

    def contains(self, x: Any) -> bool:
        return True

    def __eq__(self, other: object) -> bool:
        return isinstance(other, AnyState)

    def __repr__(self) -> str:
        return "AnyState()"
