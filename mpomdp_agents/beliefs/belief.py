"""A belief as users see it."""

from typing import Any, NamedTuple


class DeprivationWarning(UserWarning):
    """No particle agrees with what was observed."""


class Belief(NamedTuple):
    """Weighted states.

    Attributes:
        states: An array [particle, entry], or for a Python model a list of its own values.
        weights: An array [particle] that sums to 1.
    """

    states: Any
    weights: Any
