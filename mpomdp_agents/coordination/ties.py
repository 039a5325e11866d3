"""The arg-max that every choice goes through."""

import numpy as np

from mpomdp_envs.compiled import Floats, Rng
from mpomdp_envs.compiled.functions import compiled


@compiled
def best_at_random(scores: Floats, count: int, rng: Rng) -> int:
    """The index of the highest of the first `count` scores, uniform among ties."""
    if count == 2 and scores[0] != scores[1]:
        return int(scores[1] > scores[0])
    best, highest, ties = 0, -np.inf, 0
    for index in range(count):
        if scores[index] > highest:
            best, highest, ties = index, scores[index], 1
        elif scores[index] == highest:
            ties += 1
            if rng.integers(ties) == 0:
                best = index
    return best
