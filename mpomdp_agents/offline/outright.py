"""Solves a small problem within a fixed amount of work, or says quickly that it is not small."""

import dataclasses
from collections.abc import Callable

from mpomdp_agents.offline.controller import Controller
from mpomdp_agents.offline.solver import Budget, Solver
from mpomdp_envs.model import Model
from mpomdp_envs.tabular.allowance import Allowance
from mpomdp_envs.tabular.draws import NotEnumerableError
from mpomdp_envs.tabular.tabulating import tabulate
from mpomdp_envs.validation import check_float

__all__ = ["NotEnumerableError", "Outright", "solve_outright"]

_TABLES_WORK = 5e6  # in about microseconds
_SOLVER_WORK = 4e9  # in about nanoseconds
_NEGLIGIBLE = 1e-4
_MEGABYTES = 200


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Outright:
    """A solved problem. `OfflinePolicy(model, max_cycles, seed, {}, controller)` plays it."""

    controller: Controller
    lower: float  # The policy earns at least this,
    upper: float  # and no policy earns more than this.
    n_states: int
    work: float  # the share of the budget that was used


def solve_outright(
    model: Model,
    max_cycles: int,
    effort: float = 1.0,
    report: Callable[[float], None] | None = None,
) -> Outright:
    """Raises NotEnumerableError if the model is too large, or has no exact tables."""
    check_float("effort", effort, 0)
    tabulation = tabulate(model, max_cycles, Allowance(effort * _TABLES_WORK))
    budget = Budget(None, None, 1e-12, _MEGABYTES, effort * _SOLVER_WORK, _NEGLIGIBLE)
    solver = Solver(model, max_cycles, budget, tabulation)
    for _ in solver.improve():
        if report is not None:
            report(min(solver.work / budget.work, 1))
    return Outright(
        controller=Controller(solver),
        lower=solver.lower,
        upper=solver.upper,
        n_states=len(tabulation.nodes),
        work=min(solver.work / budget.work, 1),
    )
