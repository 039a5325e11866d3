"""What a policy tells about its last decision."""

import dataclasses
from collections.abc import Callable
from typing import Any

# By factor (a tuple of agent indices), then by that factor's actions.
RootTable = dict[tuple[int, ...], dict[tuple[int, ...], Any]]


@dataclasses.dataclass(frozen=True, kw_only=True)
class SearchInfo:
    """About one decision."""

    simulations: int
    seconds: float  # of the search, without the belief update
    value: float  # the chosen action's estimate, the mean over factors; NaN if there is none
    depth: int  # the deepest tree level at which an action was chosen
    steps: int  # calls of the model's step
    deprivations: int  # steps of this episode so far at which the belief ran empty
    _root: Callable[[str], RootTable] = dataclasses.field(repr=False, compare=False)

    @property
    def values(self) -> RootTable:
        """The root's estimates, for each factor's tried actions."""
        return self._root("value")

    @property
    def visits(self) -> RootTable:
        """The root's visit counts, laid out like `values`."""
        return self._root("count")
