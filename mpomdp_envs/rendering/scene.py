"""What is drawn."""

from typing import Any, NamedTuple

import numpy as np

from mpomdp_envs.compiled import Floats, IntMatrix, Ints
from mpomdp_envs.model import Model


class Scene(NamedTuple):
    """One moment of an episode."""

    model: Model
    state: Any
    actions: Ints | None  # that led here; None after a reset
    observations: IntMatrix
    steps: int
    max_cycles: int
    discounted_return: float
    terminated: bool


class Particles(NamedTuple):
    """A belief to draw beside the truth."""

    states: Any
    weights: Floats
    note: str = ""  # for the heading

    def distribution(self, values: Any, count: int) -> Floats:
        """The chance of each integer below `count`, given one value for each state."""
        return np.bincount(values, self.weights, count).astype(np.float64)
