"""A factor's allowed joint actions in a random order, without listing them.

The order is a keyed permutation of their ranks, so a node needs only its key and how many it has
tried. Where there are too many to count, a rank is a seed, and repeats are too rare to matter.
"""

import numpy as np

from mpomdp_envs.compiled import BoolMatrix, Ints
from mpomdp_envs.compiled.functions import compiled
from mpomdp_envs.compiled.rng import mix

COUNTABLE = 2.0**53


@compiled
def _count_allowed(allowed: BoolMatrix, agent: int, n_actions: Ints, masked: bool) -> int:
    if not masked:
        return int(n_actions[agent])
    count = 0
    for action in range(n_actions[agent]):
        count += allowed[agent, action]
    if count == 0:
        raise ValueError("the model's mask leaves an agent without any action")
    return count


@compiled
def count_joint(agents: Ints, n_actions: Ints, allowed: BoolMatrix, masked: bool) -> float:
    """Exact up to `COUNTABLE`, and twice that for anything larger."""
    total = 1.0
    for agent in agents:
        total = min(total * _count_allowed(allowed, agent, n_actions, masked), 2 * COUNTABLE)
    return total


@compiled
def shuffled_rank(key: int, position: int, total: float) -> int:
    if total > COUNTABLE:
        return mix(key ^ position)
    size, bits = int(total), 1
    while (1 << bits) < size:
        bits += 1
    low_bits, rank = np.uint64((1 << bits) - 1), np.uint64(position)
    while True:  # Each round is one to one on `bits` bits; repeat until the result is in range.
        word = key
        for _ in range(3):
            word = mix(word)
            rank = (rank * np.uint64(word | 1) + np.uint64(word >> 11)) & low_bits
            rank ^= rank >> np.uint64((bits + 1) // 2)
        if np.int64(rank) < size:
            # The shift makes every position exactly uniform.
            return int(np.int64((rank + (np.uint64(key) >> np.uint64(1))) % np.uint64(size)))


@compiled
def set_from_rank(
    agents: Ints,
    n_actions: Ints,
    allowed: BoolMatrix,
    masked: bool,
    rank: int,
    total: float,
    actions: Ints,
) -> None:
    rest = np.uint64(rank)
    for agent in agents:
        count = np.uint64(_count_allowed(allowed, agent, n_actions, masked))
        if total > COUNTABLE:
            rest = np.uint64(mix(np.int64(rest + np.uint64(1))))  # type: ignore[arg-type]
            choice = np.int64(((rest >> np.uint64(32)) * count) >> np.uint64(32))
        else:
            choice = np.int64(rest % count)
            rest //= count
        if masked:  # Step over the forbidden actions that come before it.
            action = 0
            while action <= choice:
                choice += not allowed[agent, action]
                action += 1
        actions[agent] = choice
