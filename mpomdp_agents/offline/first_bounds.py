"""Bounds to start from (Hauskrecht, 2000): repeating one action, and the fast informed bound."""

import math
from collections.abc import Callable

import numpy as np
from scipy import sparse

from mpomdp_agents.offline.problem import Problem
from mpomdp_envs.compiled import FloatMatrix
from mpomdp_envs.tabular.cells import spans

Bounds = tuple[FloatMatrix, FloatMatrix]  # lower and upper, each [action, state]

_MAX_INFORMED_VALUES = 2 * 10**7
_MAX_INFORMED_WORK = 3 * 10**9
_MAX_SWEEPS = 5000
_SETTLED = 1e-9


def by_step(problem: Problem, steps: int, late: Callable[[], bool]) -> list[Bounds]:
    """For each step of an episode, the first step first."""
    sweep = _Sweep(problem, steps, late)
    bounds = [(problem.rewards, problem.rewards)]
    while len(bounds) < steps:
        bounds.append(sweep(*bounds[-1]))
    return bounds[::-1]


def for_ever(problem: Problem, late: Callable[[], bool]) -> Bounds:
    """With no horizon. Each sweep tightens true bounds, so stopping early is safe."""
    rewards, discount = problem.rewards, problem.discount
    sweeps = min(math.ceil(math.log(_SETTLED) / math.log(max(discount, _SETTLED))), _MAX_SWEEPS)
    sweep = _Sweep(problem, sweeps, late)
    lower = np.full_like(rewards, min(rewards.min(), 0) / (1 - discount))
    upper = np.full_like(rewards, max(rewards.max(), 0) / (1 - discount))
    for _ in range(sweeps):
        lower, upper = sweep(lower, upper)
        if late():
            break
    return lower, upper


class _Sweep:
    """From the bounds at one step to those a step earlier."""

    def __init__(self, problem: Problem, sweeps: int, late: Callable[[], bool]) -> None:
        self._problem, self._late = problem, late
        (n_actions, n_states), sensor = problem.rewards.shape, problem.observations
        moves = problem.transitions.tocoo()
        arrival = moves.row // n_states * n_states + moves.col
        self._repeat = sparse.csr_array((moves.data, (moves.row, arrival)), (moves.shape[0],) * 2)
        counts = np.diff(sensor.indptr)[arrival]
        size = int(counts.sum())
        self._informed: sparse.csr_array | None = None
        if size > _MAX_INFORMED_VALUES / 4 or size * n_actions * sweeps > _MAX_INFORMED_WORK:
            return
        cells = spans(sensor.indptr[arrival], counts)
        keys = moves.row.astype(np.int64).repeat(counts) * sensor.shape[1] + sensor.indices[cells]
        keys, rows = np.unique(keys, return_inverse=True)
        if len(keys) * n_actions <= _MAX_INFORMED_VALUES:
            content = (
                moves.data.repeat(counts) * sensor.data[cells],
                (rows, moves.col.repeat(counts)),
            )
            self._informed = sparse.csr_array(content, (len(keys), n_states))
            self._pairs = keys // sensor.shape[1]  # The rows are a pair and an observation each.

    def __call__(self, lower: FloatMatrix, upper: FloatMatrix) -> Bounds:
        problem = self._problem
        if self._informed is None or self._late():  # Cheaper: as if the next state were seen.
            hoped = problem.transitions @ upper.max(axis=0)
        else:
            hoped = np.bincount(self._pairs, (self._informed @ upper.T).max(axis=1), upper.size)
        return (
            problem.rewards
            + problem.discount * (self._repeat @ lower.ravel()).reshape(lower.shape),
            problem.rewards + problem.discount * hoped.reshape(upper.shape),
        )
