"""The `seed` argument of the public parts."""

import numpy as np

from mpomdp_envs.compiled.rng import own_generator
from mpomdp_envs.validation import check_seed

Seed = np.random.Generator | int | None


def generator_of(seed: Seed) -> np.random.Generator:
    """A generator is used as it is, so that it carries on, and its owner can reseed it."""
    if isinstance(seed, np.random.Generator):
        return seed
    return own_generator(check_seed("seed, unless it is a Generator,", seed))
