"""An equivalent problem that is cheaper to solve, and the same whatever is added to all rewards."""

import dataclasses

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from mpomdp_agents.offline.problem import Problem
from mpomdp_envs.compiled import Floats
from mpomdp_envs.compiled.structs import Longs
from mpomdp_envs.tabular.tabulating import Tabulation, is_forbidden


@dataclasses.dataclass(frozen=True, eq=False)
class Reduction:
    """The states are put in groups, such that any action and observation leave only one possible.

    A rover that sees its position has a group for each. A plan then needs values for its own group
    alone, and a belief is compared with that group's plans alone (Ong et al., 2010).
    """

    problem: Problem  # with no dead ends, and its states in the order of their groups
    n_table_states: int
    states: Longs  # by its states, their indices in the tables
    group_ends: Longs  # by group, one past its last state
    baseline: float  # what has been taken off every reward
    has_dead_ends: bool  # whether `problem` loses the chance of reaching them

    @classmethod
    def unchanged(cls, problem: Problem) -> "Reduction":
        n_states = problem.rewards.shape[1]
        return cls(problem, n_states, np.arange(n_states), np.array([n_states]), 0.0, False)

    @classmethod
    def of(cls, problem: Problem, tabulation: Tabulation, max_cycles: int) -> "Reduction":
        rewards, baseline = _rebased(problem, tabulation, max_cycles)
        live = dataclasses.replace(problem, rewards=rewards).without_dead_ends()
        (n_actions, n_states), moves = rewards.shape, live.transitions.tocoo()
        arrivals = np.unique(moves.row // n_states * n_states + moves.col)
        groups = _groups(live.observations, arrivals, n_states)
        kept = np.union1d(arrivals % n_states, live.starts.indices)
        states = kept[np.argsort(groups[kept], kind="stable")]
        ends = np.flatnonzero(np.diff(groups[states], append=-1)) + 1
        if not np.array_equal(states, np.arange(n_states)):
            pairs = (np.arange(n_actions)[:, None] * n_states + states).ravel()
            live = Problem(
                live.transitions[pairs][:, states],
                live.observations[pairs],
                np.ascontiguousarray(rewards[:, states]),
                live.starts[:, states],
                live.discount,
            )
        return cls(live, n_states, states, ends, baseline, moves.nnz < problem.transitions.nnz)


def total_weight(discount: float, steps: int) -> float:
    """The return of a reward of 1 at each step."""
    return float(steps) if discount == 1 else (1 - discount**steps) / (1 - discount)


def _rebased(problem: Problem, tabulation: Tabulation, max_cycles: int) -> tuple[Floats, float]:
    """The rewards less a baseline, which makes a dead end pay nothing if there is one."""
    rewards, nodes = problem.rewards, tabulation.nodes
    ended = np.array([node.ended for node in nodes])
    legal = np.tile(~ended, (len(rewards), 1))
    if is_forbidden(nodes[-1]):
        legal &= problem.transitions[:, [len(nodes) - 1]].toarray().reshape(rewards.shape) == 0
    if tabulation.terminates or ended[problem.starts.indices].any():
        baseline = 0.0
    else:
        steady = problem.absorbing() & ~ended & (np.ptp(rewards, axis=0) == 0)
        baseline = float((rewards[0, steady] if steady.any() else rewards[legal]).min())
    rewards = np.where(legal, rewards - baseline, 0)
    # A masked action costs more than any way of going on.
    steps = max_cycles if problem.discount == 1 else 1 / (1 - problem.discount)
    rewards[~legal & ~ended] = min(rewards.min(), 0) * steps - (np.ptp(rewards) or 1)
    return rewards, baseline


def _groups(observations: sparse.csr_array, arrivals: Longs, n_states: int) -> Longs:
    """By state, a label that it shares with the states that one action and observation allow."""
    cells = observations[arrivals].tocoo()
    action, state = np.divmod(arrivals[cells.row].astype(np.int64), n_states)
    events, event = np.unique(action * observations.shape[1] + cells.col, return_inverse=True)
    size = n_states + len(events)
    links = sparse.csr_array((np.ones(len(state)), (state, n_states + event)), (size, size))
    return csgraph.connected_components(links, directed=False)[1][:n_states]
