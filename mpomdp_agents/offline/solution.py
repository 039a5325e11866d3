"""`solve`, and what it returns. See docs/optimum.md."""

import dataclasses
from typing import Any

from tqdm.auto import tqdm

from mpomdp_agents.adapters.unwrapping import model_of, outline
from mpomdp_agents.offline.controller import Controller
from mpomdp_agents.offline.policy import OfflinePolicy
from mpomdp_agents.offline.solver import (
    DEFAULT_MEGABYTES,
    DEFAULT_PRECISION,
    DEFAULT_SECONDS,
    Budget,
    Solver,
)
from mpomdp_agents.policies.base import Policy
from mpomdp_envs.model import Model
from mpomdp_envs.validation import check_bool

__all__ = ["Solution", "solve"]

_SECONDS_PER_REFRESH = 0.2


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Solution:
    """Bounds on the optimal expected discounted return, and a policy that earns the lower one."""

    lower: float
    upper: float
    converged: bool  # whether the bounds are within the precision asked for
    trials: int
    seconds: float
    _model: Model = dataclasses.field(repr=False)
    _max_cycles: int = dataclasses.field(repr=False)
    _controller: Controller = dataclasses.field(repr=False)

    def policy(self, env: Any = None) -> Policy:
        """The solved policy. It takes an environment so that `evaluate` can use it as a planner."""
        solved = self._model, self._max_cycles
        given = solved if env is None else model_of(env)
        if given != solved and (given[1], outline(given[0])) != (solved[1], outline(solved[0])):
            raise ValueError("this solution is for other rules, or another discount or max_cycles")
        return OfflinePolicy(self._model, self._max_cycles, None, {}, self._controller)


def solve(
    env: Any,
    *,
    time_limit: float | None = DEFAULT_SECONDS,
    precision: float = DEFAULT_PRECISION,
    memory_limit: float = DEFAULT_MEGABYTES,
    progress: bool | None = None,
) -> Solution:
    """Bound the best return that the team, as one controller, can expect in `env.max_cycles` steps.

    It stops when the bounds are within `precision`, after `time_limit` seconds, or when it holds
    `memory_limit` megabytes. `progress` shows a bar; by default only on a terminal.
    """
    model, max_cycles = model_of(env)
    hidden = None if progress is None else not check_bool("progress", progress)
    solver = Solver(model, max_cycles, Budget(time_limit, None, precision, memory_limit))
    improve_with_bar(solver, hidden)
    return Solution(
        lower=solver.lower,
        upper=solver.upper,
        converged=solver.converged,
        trials=solver.trials,
        seconds=solver.seconds,
        _model=model,
        _max_cycles=max_cycles,
        _controller=Controller(solver),
    )


def improve_with_bar(solver: Solver, hidden: bool | None) -> None:
    """`hidden` is tqdm's `disable`: None hides the bar unless it goes to a terminal."""
    limit = solver.budget.time_limit
    layout = "{desc} |{bar}| {n:.0f}/{total:.0f} s" if limit else "{desc} {n:.0f} s"
    with tqdm(total=limit, bar_format=layout, disable=hidden, leave=False, desc="solving") as bar:
        for _ in solver.improve():
            if solver.seconds - bar.n > _SECONDS_PER_REFRESH or solver.trials == 1:
                bar.n = min(solver.seconds, limit or solver.seconds)
                bar.set_description_str(f"{solver.lower:.6f} <= optimum <= {solver.upper:.6f}")
