"""Equation 4: the joint action that maximises a sum of tables, by either method."""

from collections.abc import Sequence

import numpy as np

from mpomdp_agents.coordination.elimination import Elimination, eliminate, plan_elimination
from mpomdp_agents.coordination.graphs import Scope
from mpomdp_agents.coordination.max_plus import MaxPlus, max_plus, plan_max_plus, sweep_once
from mpomdp_agents.coordination.scopes import (
    Indices,
    Scopes,
    pack_scopes,
    running_total,
    table_size,
)
from mpomdp_envs.compiled import BoolMatrix, Floats, Ints, Rng, Struct
from mpomdp_envs.compiled.functions import compiled
from mpomdp_envs.compiled.linking import Link, follow
from mpomdp_envs.compiled.structs import scratch

MAX_TABLE_ENTRIES = 2**26


class Maximizer(Struct):
    """Fill factor `k`'s table, `tables[starts[k] : starts[k + 1]]`, then call `maximize`."""

    scopes: Scopes
    starts: Indices
    tables: Floats
    n_actions: Ints
    scores: Floats
    exact: bool
    elimination: Elimination
    max_plus: MaxPlus
    method: Link


def new_maximizer(
    scopes: tuple[Scope, ...],
    n_actions: Sequence[int],
    method: str,
    iterations: int = 1,
    order: str = "breadth-first",
) -> Maximizer:
    """Max-Plus takes edges only; variable elimination takes factors of any size."""
    counts, exact = tuple(map(int, n_actions)), method == "ve"
    starts = running_total(table_size(scope, counts) for scope in scopes)
    if starts[-1] > MAX_TABLE_ENTRIES:
        raise ValueError(
            f"the graph's edges have {starts[-1]:,} joint actions in all, "
            f"past the limit of {MAX_TABLE_ENTRIES:,}; use fewer edges"
        )
    elimination = plan_elimination(scopes if exact else (), counts)
    messages = plan_max_plus(() if exact else scopes, counts, iterations, order)
    inexact = _by_max_plus if messages.has_cycles else _by_one_sweep
    return Maximizer(
        scopes=pack_scopes(scopes),
        starts=starts,
        tables=scratch(max(starts[-1], int(elimination.results[-1])), np.float64),
        n_actions=counts,
        scores=scratch(max(counts), np.float64),
        exact=exact,
        elimination=elimination,
        max_plus=messages,
        method=Link((_by_elimination if exact else inexact) if scopes else None),
    )


@compiled
def maximize(maximizer: Maximizer, allowed: BoolMatrix, rng: Rng, actions: Ints) -> None:
    """Sets the actions of the agents in its factors, and leaves the others."""
    follow(maximizer.method, (maximizer, allowed, rng, actions))


@compiled
def _by_elimination(maximizer: Maximizer, allowed: BoolMatrix, rng: Rng, actions: Ints) -> None:
    tables, n_actions, scores = maximizer.tables, maximizer.n_actions, maximizer.scores
    eliminate(maximizer.elimination, tables, n_actions, allowed, scores, rng, actions)


@compiled
def _by_max_plus(maximizer: Maximizer, allowed: BoolMatrix, rng: Rng, actions: Ints) -> None:
    tables, n_actions, scores = maximizer.tables, maximizer.n_actions, maximizer.scores
    max_plus(maximizer.max_plus, tables, n_actions, allowed, scores, rng, actions)


@compiled
def _by_one_sweep(maximizer: Maximizer, allowed: BoolMatrix, rng: Rng, actions: Ints) -> None:
    tables, n_actions, scores = maximizer.tables, maximizer.n_actions, maximizer.scores
    sweep_once(maximizer.max_plus, tables, n_actions, allowed, scores, rng, actions)
