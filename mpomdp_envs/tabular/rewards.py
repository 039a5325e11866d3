"""Rewards by action, state, next state and observation."""

from collections.abc import Sequence

import numpy as np

from mpomdp_envs.compiled import Floats, IntMatrix, Ints, Struct, kernel
from mpomdp_envs.compiled.structs import LongMatrix, Longs
from mpomdp_envs.tabular.cells import ANY, NO_CELL, Cells, latest

# After its four strides, a row of `Rewards.patterns` holds:
_SHIFT, _FIRST_BUCKET = 4, 5


class Rewards(Struct):
    """The last cell that covers a step gives its reward, as in the file.

    Cells that cover all outcomes of a pair are resolved ahead. The others are looked up by
    pattern, in buckets that hold about one key each.
    """

    values: Floats  # by cell
    pair_cell: Ints  # by action * n_states + state
    patterns: LongMatrix
    bucket_start: Ints
    keys: Longs
    cells: Ints
    uses_observation: bool


@kernel
def reward_of(
    rewards: Rewards, pair: int, action: int, state: int, next_state: int, observation: int
) -> float:
    cell, patterns, keys = rewards.pair_cell[pair], rewards.patterns, rewards.keys
    for index in range(len(patterns)):
        key = patterns[index, 0] * action + patterns[index, 1] * state
        key += patterns[index, 2] * next_state + patterns[index, 3] * observation
        bucket = patterns[index, _FIRST_BUCKET] + (key >> patterns[index, _SHIFT])
        low, high = rewards.bucket_start[bucket], rewards.bucket_start[bucket + 1]
        while high - low > 1:
            middle = (low + high) >> 1
            if keys[middle] <= key:
                low = middle
            else:
                high = middle
        if low < high and keys[low] == key:
            cell = max(cell, rewards.cells[low])
    return rewards.values[cell]


def resolve_rewards(cells: Cells) -> Rewards:
    n_actions, n_states = cells.shape[:2]
    pairs = (np.arange(n_actions)[:, None], np.arange(n_states)[None, :])
    whole = [pattern for pattern in cells.patterns if not pattern.strides[2:].any()]
    detailed = [pattern for pattern in cells.patterns if pattern.strides[2:].any()]
    rows, bucket_start, n_keys, n_buckets = [], [], 0, 0
    for pattern in detailed:
        largest = int(pattern.strides @ (np.array(cells.shape) - 1))
        shift = (largest // (4 * len(pattern.keys))).bit_length()
        edges = np.arange((largest >> shift) + 2) << shift
        rows.append([*pattern.strides, shift, n_buckets])
        bucket_start.append(n_keys + np.searchsorted(pattern.keys, edges))
        n_keys, n_buckets = n_keys + len(pattern.keys), n_buckets + len(edges)
    nothing = np.zeros(0, np.int64)
    return Rewards(
        values=cells.values + 0.0,  # A copy, and a cost of 0 is not a reward of -0.
        pair_cell=latest(whole, pairs).ravel(),
        patterns=np.array(rows, np.int64).reshape(-1, _FIRST_BUCKET + 1),
        bucket_start=np.concatenate([nothing, *bucket_start]),
        keys=np.concatenate([nothing, *(pattern.keys for pattern in detailed)]),
        cells=np.concatenate([nothing, *(pattern.cells for pattern in detailed)]),
        uses_observation=any(pattern.strides[3] for pattern in detailed),
    )


def list_rewards(rewards: Rewards, shape: Sequence[int]) -> tuple[IntMatrix, Floats]:
    """Cells that give the same table: their indices and values, in an order to write them in."""
    pairs = np.flatnonzero(rewards.pair_cell != NO_CELL)
    wildcards = np.full(len(pairs), ANY)
    indices = [np.stack([*np.divmod(pairs, shape[1]), wildcards, wildcards], axis=1)]
    bounds = [*rewards.bucket_start[rewards.patterns[:, _FIRST_BUCKET]], len(rewards.keys)]
    for strides, low, high in zip(rewards.patterns[:, :_SHIFT], bounds, bounds[1:], strict=False):
        own = np.stack(np.unravel_index(rewards.keys[low:high], shape), axis=1)
        indices.append(np.where(strides > 0, own, ANY))
    cells = np.append(rewards.pair_cell[pairs], rewards.cells)
    order = np.argsort(cells, kind="stable")
    return np.concatenate(indices)[order], rewards.values[cells[order]]
