"""Runs trials within a budget, and keeps the best bounds."""

import dataclasses
import functools
import math
import time
from collections.abc import Iterator

import numpy as np
from scipy import sparse

from mpomdp_agents.offline import first_bounds
from mpomdp_agents.offline.problem import Problem
from mpomdp_agents.offline.trials import Trials
from mpomdp_envs.model import Model
from mpomdp_envs.tabular.tabulating import Tabulation, tabulate
from mpomdp_envs.validation import check_float, check_int

DEFAULT_SECONDS = 60.0
DEFAULT_PRECISION = 1e-5
DEFAULT_MEGABYTES = 2000.0
_MAX_STEPS = 10_000
_MAX_FIRST_VALUES = 2 * 10**7  # steps times joint actions times states
# An episode counts as long if the discount leaves less weight than this beyond its end.
_LONG_EPISODE_TAIL = 0.02
_TRIALS_PER_MEMORY_CHECK = 16


@dataclasses.dataclass(frozen=True)
class Budget:
    """When to stop. None is no limit."""

    time_limit: float | None
    trials: int | None
    precision: float = DEFAULT_PRECISION
    memory_limit: float = DEFAULT_MEGABYTES

    def __post_init__(self) -> None:
        if self.time_limit is not None:
            check_float("time_limit", self.time_limit, 0)
        if self.trials is not None:
            check_int("simulations", self.trials, 1)
        check_float("precision", self.precision, 1e-12)
        check_float("memory_limit", self.memory_limit, 0)


class Solver:
    """`lower` and `upper` are true bounds at all times, and `best` holds the plans behind `lower`.

    A long discounted episode is first solved as if it had no end, since one set of plans for all
    steps improves far faster. The steps past its end are bounded and taken off. Only if that error
    comes to dominate are the steps solved one by one.
    """

    def __init__(
        self, model: Model, max_cycles: int, budget: Budget, tabulation: Tabulation | None = None
    ) -> None:
        _compile()
        self._began, self._max_cycles = time.perf_counter(), max_cycles
        self.budget = budget
        self.tabulation = tabulation or tabulate(model, max_cycles)
        self.problem = Problem.of(self.tabulation, model.discount)
        self._live = self.problem.without_dead_ends()
        self.trials, self.lower, self.upper = 0, -math.inf, math.inf
        longest = min(_MAX_STEPS, _MAX_FIRST_VALUES // self.problem.rewards.size)
        self._fits_by_step = max_cycles <= longest
        tail = model.discount**max_cycles
        if tail < _LONG_EPISODE_TAIL or (model.discount < 1 and not self._fits_by_step):
            lower, upper = first_bounds.for_ever(self._live, self._late)
            self._beyond = tail * lower.min(axis=1).max(), tail * upper.max()
            self._current = Trials(self._live, [(lower, upper)], endless=True)
        elif self._fits_by_step:
            self._start_by_step()
        else:
            raise ValueError(
                f"{model.name} can be solved for at most {longest:,} undiscounted steps, "
                f"not max_cycles={max_cycles}"
            )
        self._record()

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._began

    @property
    def converged(self) -> bool:
        return self.upper - self.lower <= self.budget.precision

    def improve(self) -> Iterator[None]:
        """Yield after each trial, until the bounds meet or the budget is spent."""
        precision = self.budget.precision
        while not (self.converged or self._spent()):
            gap = self._current.upper - self._current.lower
            tail_error = self._beyond[1] - self._beyond[0]
            if tail_error > precision / 2 and self._fits_by_step and gap <= tail_error:
                self._start_by_step()
            elif gap <= precision / 2:
                return
            else:
                self._current.run(precision / 2, self._late)
                self.trials += 1
            self._record()
            yield

    def _spent(self) -> bool:
        if self.trials == self.budget.trials or self._late():
            return True
        due = self.trials % _TRIALS_PER_MEMORY_CHECK == 0
        return due and self._megabytes() > self.budget.memory_limit

    def _late(self) -> bool:
        return self.budget.time_limit is not None and self.seconds > self.budget.time_limit

    def _megabytes(self) -> float:
        return sum(each.stored_values() for each in {self.best, self._current}) * 8 / 1e6

    def _start_by_step(self) -> None:
        bounds = first_bounds.by_step(self._live, self._max_cycles, self._late)
        self._beyond = 0.0, 0.0  # bounds on the discounted value of the steps past the end
        self._current = Trials(self._live, bounds, endless=False)

    def _record(self) -> None:
        lower = float(self._current.lower - self._beyond[1])
        if lower >= self.lower:
            self.lower, self.best = lower, self._current
        # Where the bounds meet, rounding could put them in the wrong order.
        self.upper = max(min(self.upper, float(self._current.upper - self._beyond[0])), self.lower)


@functools.cache
def _compile() -> None:
    """Solve a guessing game, so that a first run does not spend its time limit on compiling."""
    guess = Problem(
        transitions=sparse.csr_array([[0.9, 0.1], [0.1, 0.9]] * 2),
        observations=sparse.csr_array([[0.9, 0.1], [0.1, 0.9]] * 2),
        rewards=np.eye(2),
        starts=sparse.csr_array([[0.5, 0.5]]),
        discount=1.0,
    )
    trials = Trials(guess, first_bounds.by_step(guess, 4, lambda: False), endless=False)
    trials.run(DEFAULT_PRECISION, lambda: False)
