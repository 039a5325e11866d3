"""Indexing without Numba's test for a negative index, for the few loops where it shows."""

import numpy as np

from mpomdp_envs.compiled.functions import compiled


@compiled
def unsigned(index: int) -> int:
    """A negative number becomes a huge one."""
    return np.uint64(index)  # type: ignore[return-value]


@compiled
def signed(index: int | np.integer) -> int:
    """For arithmetic: in Numba, as in NumPy, unsigned plus signed can give a float."""
    return np.int64(index)  # type: ignore[return-value]
