"""A belief as users see it."""

from typing import Any, NamedTuple


class DeprivationWarning(UserWarning):
    """No particle agrees with what was observed."""


class Belief(NamedTuple):
    """States as the environment shows them, and weights that sum to 1."""

    states: Any
    weights: Any
