"""Lists of sets of agents, as compiled code reads them."""

import itertools
import math
from collections.abc import Iterable, Sequence
from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from mpomdp_envs.compiled import Ints, Struct
from mpomdp_envs.compiled.functions import compiled, compiled_view
from mpomdp_envs.compiled.structs import ArrayOf

# Unsigned, which spares Numba's test for a negative index.
Indices = Annotated[NDArray[np.uint32], ArrayOf(np.uint32)]


class Scopes(Struct):
    """Scope `k` is `members[bounds[k] : bounds[k + 1]]`."""

    count: int
    bounds: Indices
    members: Ints


def running_total(sizes: Iterable[int]) -> list[int]:
    """Where each of consecutive ranges starts, and where the last one ends."""
    return list(itertools.accumulate(sizes, initial=0))


def pack_scopes(scopes: Sequence[Sequence[int]]) -> Scopes:
    return Scopes(
        count=len(scopes),
        bounds=running_total(map(len, scopes)),
        members=list(itertools.chain.from_iterable(scopes)),
    )


def table_size(scope: Iterable[int], n_actions: Sequence[int]) -> int:
    return math.prod(int(n_actions[agent]) for agent in scope)


@compiled_view
def members_of(scopes: Scopes, scope: int) -> Ints:
    return scopes.members[scopes.bounds[scope] : scopes.bounds[scope + 1]]


@compiled
def table_index(scopes: Scopes, scope: int, n_actions: Ints, actions: Ints) -> int:
    """Where the scope's part of a joint action lies in its table. The last agent varies fastest."""
    members, first, last = scopes.members, scopes.bounds[scope], scopes.bounds[scope + 1]
    if last - first == 2:  # An edge, by far the most common, is quicker without a loop.
        left, right = np.uint32(members[first]), np.uint32(members[first + 1])
        return int(actions[left] * n_actions[right] + actions[right])
    index = 0
    for member in range(first, last):
        index = index * n_actions[members[member]] + actions[members[member]]
    return index


@compiled
def set_from_index(scopes: Scopes, scope: int, n_actions: Ints, index: int, actions: Ints) -> None:
    """The inverse of `table_index`."""
    members, first = scopes.members, scopes.bounds[scope]
    rest = np.uint64(index)
    for member in range(scopes.bounds[scope + 1] - 1, first, -1):
        count = np.uint64(n_actions[members[member]])
        actions[members[member]] = rest % count
        rest //= count
    actions[members[first]] = rest
