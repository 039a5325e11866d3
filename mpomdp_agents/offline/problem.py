"""A problem's tables in the form that the solver computes with."""

import dataclasses
import math

import numpy as np
from scipy import sparse

from mpomdp_envs.compiled import FloatMatrix, Floats, Ints, Struct
from mpomdp_envs.compiled.functions import compiled
from mpomdp_envs.compiled.structs import Bools
from mpomdp_envs.tabular.rewards import Rewards, reward_of
from mpomdp_envs.tabular.rows import as_matrix
from mpomdp_envs.tabular.tabulating import Tabulation


class Sparse(Struct):
    """Compressed rows, for compiled code. A set of beliefs is one row each, not normalised."""

    first: Ints  # by row, and one past the last
    column: Ints
    value: Floats


def compress(matrix: sparse.csr_array) -> Sparse:
    return Sparse(first=matrix.indptr, column=matrix.indices, value=matrix.data)


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """Actions and observations are joint indices, and a pair is action * n_states + state."""

    transitions: sparse.csr_array  # [pair, next state]
    observations: sparse.csr_array  # [pair of the action and the next state, observation]
    rewards: FloatMatrix  # [action, state], expected
    starts: sparse.csr_array  # [first observation, state], summing to 1 in all
    discount: float

    @classmethod
    def of(cls, tabulation: Tabulation, discount: float) -> "Problem":
        tables = tabulation.tables
        transitions, observations = as_matrix(tables.transitions), as_matrix(tables.observations)
        rewards = np.zeros((math.prod(tables.n_actions), tables.n_states))
        _expect_rewards(tables.rewards, compress(transitions), compress(observations), rewards)
        rows = tabulation.starts.values()
        cells = [(p, row, s) for row, start in enumerate(rows) for s, p in start.items() if p > 0]
        chances, *indices = zip(*cells, strict=True)
        starts = sparse.csr_array((chances, indices), (len(rows), tables.n_states))
        return cls(transitions, observations, rewards, starts[np.unique(indices[0])], discount)

    def absorbing(self) -> Bools:
        """By state, whether no action leaves it."""
        moves, n_states = self.transitions, self.rewards.shape[1]
        sources = (np.arange(moves.shape[0]) % n_states).repeat(np.diff(moves.indptr))
        return np.bincount(sources[sources != moves.indices], minlength=n_states) == 0

    def without_dead_ends(self) -> "Problem":
        """Drop the moves into states that are never left and never pay. No value changes.

        Beliefs that differ only in their share of such states then become the same belief.
        """
        alive = self.rewards.any(axis=0) | ~self.absorbing()
        if alive.all():
            return self
        moves = self.transitions.tocoo()
        kept = alive[moves.col]
        content = (moves.data[kept], (moves.row[kept], moves.col[kept]))
        return dataclasses.replace(self, transitions=sparse.csr_array(content, moves.shape))


def compile_rewards() -> None:
    _expect_rewards(Rewards(), Sparse(), Sparse(), np.zeros((0, 0)))


@compiled
def _expect_rewards(
    rewards: Rewards, transitions: Sparse, observations: Sparse, expected: FloatMatrix
) -> None:
    n_actions, n_states = expected.shape
    for pair in range(n_actions * n_states):
        action, state = divmod(pair, n_states)
        total = 0.0
        for move in range(transitions.first[pair], transitions.first[pair + 1]):
            after, chance = transitions.column[move], transitions.value[move]
            if not rewards.uses_observation:
                total += chance * reward_of(rewards, pair, action, state, after, 0)
                continue
            row = action * n_states + after
            for cell in range(observations.first[row], observations.first[row + 1]):
                reward = reward_of(rewards, pair, action, state, after, observations.column[cell])
                total += chance * observations.value[cell] * reward
        expected[action, state] = total
