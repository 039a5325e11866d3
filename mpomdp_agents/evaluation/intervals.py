"""Means and rates with 95% intervals."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

_UPPER_TAIL = 0.975


class Estimate(NamedTuple):
    """NaN where there is too little data."""

    mean: float
    low: float
    high: float

    @property
    def half_width(self) -> float:
        return (self.high - self.low) / 2


UNKNOWN = Estimate(math.nan, math.nan, math.nan)


def student(samples: ArrayLike) -> Estimate:
    values = np.asarray(samples, float)
    if len(values) == 0:
        return UNKNOWN
    mean = float(values.mean())
    if len(values) == 1:
        return Estimate(mean, math.nan, math.nan)
    error = values.std(ddof=1) / math.sqrt(len(values))
    half_width = float(special.stdtrit(len(values) - 1, _UPPER_TAIL) * error)
    return Estimate(mean, mean - half_width, mean + half_width)


def wilson(flags: ArrayLike) -> Estimate:
    values = np.asarray(flags, bool)
    if len(values) == 0:
        return UNKNOWN
    rate, pull = float(values.mean()), float(special.ndtri(_UPPER_TAIL)) ** 2 / len(values)
    centre = (rate + pull / 2) / (1 + pull)
    half_width = math.sqrt(pull * rate * (1 - rate) + pull**2 / 4) / (1 + pull)
    # Rounding must not push the interval past 0 or 1, nor off a rate of exactly 0 or 1.
    return Estimate(
        rate, centre - half_width if rate > 0 else 0.0, centre + half_width if rate < 1 else 1.0
    )
