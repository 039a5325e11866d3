"""Where each episode's seed comes from."""

import collections
import secrets
import warnings
from typing import Any

import numpy as np

from mpomdp_envs.compiled.rng import draw_episode_seed

_DRAWN_BY_COPIES: collections.deque[int] = collections.deque(maxlen=64)


class Seeds:
    """A stream once it is seeded. Until then each seed is fresh, so that copies differ."""

    def __init__(self, generator: np.random.Generator | None = None) -> None:
        self.generator = generator
        self.unused_copy = False
        self._next: int | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, unused_copy=True)

    def peek(self) -> int:
        """The same until `advance`, so that a reset which fails uses nothing up."""
        if self.generator is None:
            return secrets.randbits(63)
        if self._next is None:
            self._next = draw_episode_seed(self.generator)
            if self.unused_copy:
                _warn_of_twins(self._next)
        return self._next

    def advance(self) -> None:
        self._next, self.unused_copy = None, False


def _warn_of_twins(seed: int) -> None:
    """Vectorising wrappers copy an environment and reset each copy."""
    if seed in _DRAWN_BY_COPIES:
        warnings.warn(
            "several copies of one seeded environment were reset without a seed, so they play the "
            "same episodes. Give each its own seed, or copy the environment before seeding it",
            stacklevel=5,
        )
    _DRAWN_BY_COPIES.append(seed)
