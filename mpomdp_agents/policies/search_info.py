"""What a policy tells about its last decision."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

# By factor (a tuple of agent indices), then by that factor's actions.
RootTable = dict[tuple[int, ...], dict[tuple[int, ...], Any]]


def no_root(column: str) -> RootTable:
    return {}


@dataclasses.dataclass(frozen=True, kw_only=True)
class SearchInfo:
    """About one decision. A policy of your own gives whichever fields it knows, by name.

    Attributes:
        simulations: How many were run.
        seconds: The time of the search, without the belief update.
        value: The chosen action's estimate, as the mean over factors. NaN if there is none.
        depth: The number of tree levels at which an action was chosen.
        steps: Calls of the model's step.
        deprivations: The steps of this episode so far at which the belief ran empty.
        megabytes: What the trees' nodes take. More is allocated, up to `memory_limit`.
    """

    simulations: int = 0
    seconds: float = 0.0
    value: float = math.nan
    depth: int = 0
    steps: int = 0
    deprivations: int = 0
    megabytes: float = 0.0
    _root: Callable[[str], RootTable] = dataclasses.field(
        default=no_root, repr=False, compare=False
    )

    @property
    def values(self) -> RootTable:
        """The root's estimates, for each factor's tried actions."""
        return self._root("value")

    @property
    def visits(self) -> RootTable:
        """The root's visit counts, laid out like `values`."""
        return self._root("count")
