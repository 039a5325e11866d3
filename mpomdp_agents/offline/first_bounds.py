"""Bounds to start from (Hauskrecht, 2000): repeating one action, and the fast informed bound."""

import math
from collections.abc import Callable

import numpy as np
from scipy import sparse

from mpomdp_agents.offline.problem import Problem, Sparse, compress
from mpomdp_envs.compiled import FloatMatrix, Ints, Struct
from mpomdp_envs.compiled.functions import compiled
from mpomdp_envs.tabular.cells import spans

Bounds = tuple[FloatMatrix, FloatMatrix]  # lower and upper, each [action, state]

MAX_WORK = 3e9  # in products, of about a nanosecond each
_MAX_INFORMED_VALUES = 5 * 10**6
_MAX_SWEEPS = 5000
_SETTLED = 1e-9


def by_step(
    problem: Problem, steps: int, late: Callable[[], bool], work: float = MAX_WORK
) -> list[Bounds]:
    """For each step of an episode, the first step first."""
    sweep = _new_sweep(problem, work / steps)
    bounds = [(problem.rewards, problem.rewards)]
    while len(bounds) < steps:
        sweep.informed = sweep.informed and not late()
        bounds.append(_earlier(sweep, *bounds[-1]))
    return bounds[::-1]


def for_ever(problem: Problem, late: Callable[[], bool], work: float = MAX_WORK) -> Bounds:
    """With no horizon. Each sweep tightens true bounds, so stopping early is safe."""
    rewards, discount = problem.rewards, problem.discount
    sweeps = min(math.ceil(math.log(_SETTLED) / math.log(max(discount, _SETTLED))), _MAX_SWEEPS)
    sweep = _new_sweep(problem, work / sweeps)
    lower = np.full_like(rewards, min(rewards.min(), 0) / (1 - discount))
    upper = np.full_like(rewards, max(rewards.max(), 0) / (1 - discount))
    for _ in range(min(sweeps, math.ceil(work / least_work(problem)))):
        lower, upper = _earlier(sweep, lower, upper)
        if late():
            break
    return lower, upper


def least_work(problem: Problem) -> int:
    """Of the bounds for one more step."""
    return 2 * problem.transitions.nnz + 4 * problem.rewards.size


class _Sweep(Struct):
    rewards: FloatMatrix
    discount: float
    transitions: Sparse
    informed: bool  # If not, the upper bound is as if the next state were seen, which is cheaper.
    sighted: Sparse  # [a pair and an observation, next state]
    pair: Ints  # by row of `sighted`


def _new_sweep(problem: Problem, work: float) -> _Sweep:
    (n_actions, n_states), sensor = problem.rewards.shape, problem.observations
    moves = problem.transitions.tocoo()
    sweep = _Sweep(
        rewards=problem.rewards,
        discount=problem.discount,
        transitions=compress(problem.transitions),
        sighted=Sparse(),
    )
    arrival = moves.row // n_states * n_states + moves.col
    counts = np.diff(sensor.indptr)[arrival]
    size = int(counts.sum())
    if size <= _MAX_INFORMED_VALUES and 2 * size * n_actions <= work:
        cells = spans(sensor.indptr[arrival], counts)
        keys = moves.row.astype(np.int64).repeat(counts) * sensor.shape[1] + sensor.indices[cells]
        keys, rows = np.unique(keys, return_inverse=True)
        content = moves.data.repeat(counts) * sensor.data[cells], (rows, moves.col.repeat(counts))
        sweep.sighted = compress(sparse.csr_array(content, (len(keys), n_states)))
        sweep.pair, sweep.informed = keys // sensor.shape[1], True
    return sweep


def _earlier(sweep: _Sweep, lower: FloatMatrix, upper: FloatMatrix) -> Bounds:
    """From the bounds at one step to those a step earlier."""
    if not sweep.informed:
        upper = upper.max(axis=0, keepdims=True)
    bounds = np.empty_like(lower), np.empty_like(lower)
    _sweep(sweep, lower, upper, *bounds)
    return bounds


@compiled
def _sweep(
    sweep: _Sweep, lower: FloatMatrix, upper: FloatMatrix, lows: FloatMatrix, highs: FloatMatrix
) -> None:
    (n_actions, n_states), row = lower.shape, 0
    for action in range(n_actions):
        for state in range(n_states):
            pair, hoped = action * n_states + state, 0.0
            if not sweep.informed:
                hoped = _expected(sweep.transitions, pair, upper, 0)
            while sweep.informed and row < len(sweep.pair) and sweep.pair[row] == pair:
                best = -np.inf
                for later in range(n_actions):
                    best = max(best, _expected(sweep.sighted, row, upper, later))
                hoped, row = hoped + best, row + 1
            repeated = _expected(sweep.transitions, pair, lower, action)
            lows[action, state] = sweep.rewards[action, state] + sweep.discount * repeated
            highs[action, state] = sweep.rewards[action, state] + sweep.discount * hoped


@compiled
def _expected(chances: Sparse, row: int, values: FloatMatrix, action: int) -> float:
    total = 0.0
    for cell in range(chances.first[row], chances.first[row + 1]):
        total += chances.value[cell] * values[action, chances.column[cell]]
    return total
