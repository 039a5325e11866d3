"""A table as a file gives it: values at indices or wildcards, later ones overriding earlier ones.

Wildcards are never spelled out, so the cost follows what the file says, not the table's size.
"""

import array
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mpomdp_envs.compiled import Floats, IntMatrix, Ints
from mpomdp_envs.compiled.structs import Longs
from mpomdp_envs.tabular.limits import MAX_VALUES, check_size

ANY = -1  # the index that `*` stands for
NO_CELL = 0  # Every table begins with a zero that covers all of it.


class Pattern(NamedTuple):
    """The cells that have wildcards in the same positions, and are the last for their indices."""

    strides: Longs  # A key is the indices times these, which are 0 at the wildcards.
    keys: Longs  # ascending
    cells: Longs  # Cells are numbered in file order.

    def key(self, indices: Sequence[Any]) -> Longs:
        """Of the leading indices; the others count as 0."""
        terms = (stride * index for stride, index in zip(self.strides, indices, strict=False))
        return np.asarray(sum(terms))

    def find(self, indices: Sequence[Any]) -> Longs:
        keys = self.key(indices)
        positions = np.minimum(np.searchsorted(self.keys, keys), len(self.keys) - 1)
        return np.where(self.keys[positions] == keys, self.cells[positions], NO_CELL)


class Cells:
    """Add all cells first, then read."""

    def __init__(self, shape: Sequence[int]) -> None:
        self.shape = tuple(shape)
        self._indices, self._values, self._lines = (
            array.array("i"),
            array.array("d"),
            array.array("i"),
        )
        self.add([ANY] * len(shape), 0.0, 0)

    def check_room(self, count: int, line: int | None) -> None:
        check_size("values in one table", len(self._values) + count, MAX_VALUES, line)

    def add(self, indices: Sequence[int], value: float, line: int) -> None:
        self._indices.extend(indices)
        self._values.append(value)
        self._lines.append(line)

    def extend(self, indices: Sequence[ArrayLike], values: ArrayLike, lines: ArrayLike = 0) -> None:
        """Add many cells. The arguments broadcast."""
        *columns, values, lines = np.broadcast_arrays(*indices, values, lines)
        self._indices.frombytes(np.stack(columns, axis=-1).astype(np.int32).tobytes())
        self._values.frombytes(values.astype(np.float64).tobytes())
        self._lines.frombytes(lines.astype(np.int32).tobytes())

    @property
    def indices(self) -> IntMatrix:
        return np.frombuffer(self._indices, np.int32).reshape(-1, len(self.shape))

    @property
    def values(self) -> Floats:
        return np.frombuffer(self._values)

    @property
    def lines(self) -> Ints:
        return np.frombuffer(self._lines, np.int32)

    @functools.cached_property
    def patterns(self) -> list[Pattern]:
        rank, indices = len(self.shape), self.indices
        strides = np.array([math.prod(self.shape[axis + 1 :]) for axis in range(rank)])
        kinds = (indices != ANY) @ (1 << np.arange(rank))
        patterns = []
        for kind in np.flatnonzero(np.bincount(kinds)):
            latest_first = np.flatnonzero(kinds == kind)[::-1]
            own_strides = strides * (kind >> np.arange(rank) & 1)
            keys, firsts = np.unique(indices[latest_first] @ own_strides, return_index=True)
            patterns.append(Pattern(own_strides, keys, latest_first[firsts]))
        return patterns


def latest(patterns: Sequence[Pattern], indices: Sequence[NDArray[Any]]) -> Longs:
    """The last cell that covers each position. The indices broadcast."""
    cells = np.full(np.broadcast_shapes(*(index.shape for index in indices)), NO_CELL)
    for pattern in patterns:
        np.maximum(cells, pattern.find(indices), out=cells)
    return cells


def spans(starts: NDArray[Any], lengths: NDArray[Any]) -> Longs:
    """The ranges from each start, joined."""
    return np.arange(lengths.sum()) + np.repeat(starts - (np.cumsum(lengths) - lengths), lengths)
