"""Indexing with less work than Numba's, for the few loops where it shows."""

from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin

from mpomdp_envs.compiled.functions import compiled
from mpomdp_envs.compiled.lane_arrays import is_array
from mpomdp_envs.compiled.lane_values import declare
from mpomdp_envs.compiled.structs import Ints


@compiled
def unsigned(index: int) -> int:
    """A negative number becomes a huge one."""
    return np.uint64(index)  # type: ignore[return-value]


@compiled
def signed(index: int | np.integer) -> int:
    """For arithmetic: in Numba, as in NumPy, unsigned plus signed can give a float."""
    return np.int64(index)  # type: ignore[return-value]


def copy_from(first: int, source: Ints, target: Ints) -> None:
    """By the C library, which unlike a loop is quick at any short length."""
    target[first : len(source)] = source[first:]


def _copying(first: Any, *rows: Any) -> Any:
    fits = all(is_array(row, 1, types.int32) for row in rows)
    return types.none(types.int64, *rows) if fits else None


declare(copy_from, _copying)


@lower_builtin(copy_from, types.int64, types.Array, types.Array)
def _copy_from(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    first, rows = arguments[0], zip(signature.args[1:], arguments[1:], strict=True)
    source, target = (context.make_array(kind)(context, builder, row) for kind, row in rows)
    count = builder.sub(builder.extract_value(source.shape, 0), first)
    starts = [builder.gep(row.data, [first]) for row in (target, source)]
    cgutils.raw_memmove(builder, *starts, count, 4)
    return context.get_dummy_value()
