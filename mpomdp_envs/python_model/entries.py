"""States that are flat sequences, whose entries compiled code reads and overwrites."""

import array
import enum
import functools
import operator
import warnings
import zlib
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from mpomdp_envs.python_model.interface import PythonModel
from mpomdp_envs.python_model.states import UNKNOWN_SIZE
from mpomdp_envs.validation import check_int

# Where sizes are unknown, a whole number below this is its own code, and other values lie above.
_FIRST_CODE = 2**30
_MAX_VALUES = 100_000


class StateEntries:
    """Translates between states of the same form as `example` and rows of codes."""

    def __init__(self, name: str, example: Any, sizes: Sequence[int] | None) -> None:
        if not _is_flat(example):
            raise TypeError(
                f"{name} declares state_blocks or state_sizes, so a state must be a tuple, a list "
                f"or a 1-d array, not {example!r:.200}"
            )
        self._name, self._declared = name, sizes is not None
        self.sizes = [UNKNOWN_SIZE] * len(example) if sizes is None else list(sizes)
        self._limits = [_FIRST_CODE] * len(example) if sizes is None else self.sizes
        self._dtype = example.dtype if isinstance(example, np.ndarray) else None
        self._build: Callable[[Any], Any] = getattr(example, "_make", type(example))
        self._kinds = [type(value) for value in example]
        self._row_of(example)

    @functools.cached_property
    def _values(self) -> list[dict[int, Any]]:
        """For each entry, the codes that do not simply stand for themselves."""
        return [_named_numbers(kind) for kind in self._kinds]

    @functools.cached_property
    def _codes(self) -> list[dict[Any, int]]:
        return [{} for _ in self.sizes]

    def read(self, row: memoryview) -> Any:
        codes = row.tolist()
        values = list(map(dict.get, self._values, codes, codes)) if any(self._values) else codes
        return self._build(values) if self._dtype is None else np.array(values, self._dtype)

    def write(self, state: Any, row: memoryview) -> None:
        row[:] = self._row_of(state)

    def keep_only(self, rows: Iterable[NDArray[np.int32]]) -> None:
        """The rows hold everything."""

    def _row_of(self, state: Any) -> "array.array[int]":
        if not _is_flat(state) or len(state) != len(self.sizes):
            raise self._wrong(state, f"must be a sequence of {len(self.sizes)} entries")
        values = state.tolist() if isinstance(state, np.ndarray) else state
        converted = self._dtype is not None and getattr(state, "dtype", object) != self._dtype
        if converted and np.array(values).astype(self._dtype).tolist() != list(values):
            raise self._wrong(state, f"does not fit {self._dtype}, the type that start returns")
        try:
            if min(values) >= 0 and all(map(operator.lt, values, self._limits)):
                return array.array("i", values)
        except (TypeError, ValueError):
            pass
        try:
            return array.array("i", map(dict.__getitem__, self._codes, values))
        except KeyError:
            return array.array("i", [self._code(state, *pair) for pair in enumerate(values)])
        except TypeError:
            raise self._wrong(state, "must have hashable entries, such as integers") from None

    def _code(self, state: Any, entry: int, value: Any) -> int:
        codes, values, limit = self._codes[entry], self._values[entry], self._limits[entry]
        if type(value).__hash__ is None:
            raise self._wrong(state, "must have hashable entries, such as integers")
        if value in codes:
            return codes[value]
        is_number = isinstance(value, int | float | np.integer | np.floating | np.bool_)
        if is_number and 0 <= value < limit and value == int(value):
            return codes.setdefault(value, int(value))
        if self._declared:
            raise self._wrong(state, f"must have a whole number below {limit} as entry {entry}")
        if len(values) >= _MAX_VALUES:
            cause = f"gives entry {entry} over {_MAX_VALUES:,} values; state_blocks needs few"
            raise self._wrong(state, cause)
        # From the value and not from a count, so that all copies of a model agree.
        offset = zlib.crc32(repr(value).encode())
        while (code := _FIRST_CODE + offset % (UNKNOWN_SIZE - _FIRST_CODE)) in values:
            offset += 1
        codes[value], values[code] = code, value
        return code

    def _wrong(self, state: Any, cause: str) -> ValueError:
        return ValueError(f"{self._name}'s state {state!r:.200} {cause}")


def entries_of(source: PythonModel, name: str) -> StateEntries | None:
    """None for a model whose states may be any values."""
    if source.state_blocks is None and source.state_sizes is None:
        return None
    example = source.start(np.random.default_rng(0))
    try:
        return StateEntries(name, example, _sizes(source, name))
    except (TypeError, ValueError) as error:
        if source.state_blocks is not None:
            raise
        # Without blocks the model needs no sizes, and may mean something else by the name.
        warnings.warn(f"state_sizes is ignored: {error}", stacklevel=2)
        return None


def _sizes(source: PythonModel, name: str) -> list[int] | None:
    sizes: Any = source.state_sizes
    if sizes is None:
        return _space_sizes(source.state_space)
    if not _is_flat(sizes):
        raise TypeError(f"{name}.state_sizes must list a size for each entry, not {sizes!r:.200}")
    return [check_int(f"each of {name}.state_sizes", size, 1, UNKNOWN_SIZE) for size in sizes]


def _space_sizes(space: spaces.Space[Any] | None) -> list[int] | None:
    if isinstance(space, spaces.MultiDiscrete) and not space.start.any():
        return list(space.nvec.ravel().tolist())
    if isinstance(space, spaces.MultiBinary):
        return [2] * int(np.prod(space.shape))
    if isinstance(space, spaces.Tuple):
        sizes = [int(each.n) for each in space if type(each) is spaces.Discrete and not each.start]
        return sizes if len(sizes) == len(space) else None
    return None


def _is_flat(value: Any) -> bool:
    return isinstance(value, tuple | list) or (isinstance(value, np.ndarray) and value.ndim == 1)


def _named_numbers(kind: type) -> dict[int, Any]:
    if kind in (bool, np.bool_):
        return {0: False, 1: True}
    return {int(member): member for member in kind} if issubclass(kind, enum.IntEnum) else {}
