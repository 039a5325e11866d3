"""The observation table of an explored model."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mpomdp_envs.compiled import IntMatrix
from mpomdp_envs.compiled.structs import Longs
from mpomdp_envs.runtime import Runtime
from mpomdp_envs.tabular.allowance import Allowance
from mpomdp_envs.tabular.cells import spans
from mpomdp_envs.tabular.draws import NotEnumerableError
from mpomdp_envs.tabular.dynamics import Observations
from mpomdp_envs.tabular.limits import MAX_JOINT, MAX_VALUES
from mpomdp_envs.tabular.tables import all_joint

_MAX_LIKELIHOOD_CALLS = 10**9
_CALL_WORK, _BATCH_WORK, _VALUE_WORK = 0.03, 100, 1.0  # in an Allowance's units
_SUM_TOLERANCE = 1e-6


class Sensing(NamedTuple):
    values: list[list[tuple[int, ...]]]  # by agent, the observations that can occur
    chances: sparse.csr_array  # [pair, joint index into `values`]; a row may be empty


def from_sightings(sightings: Mapping[int, Mapping[Observations, float]], n_pairs: int) -> Sensing:
    joint = {seen for row in sightings.values() for seen in row}
    values = [sorted(set(own)) for own in zip(*joint, strict=True)]
    n_joint = _count_joint(values)
    positions = [{value: index for index, value in enumerate(own)} for own in values]
    column = dict.fromkeys(joint, 0)
    for seen in joint:
        for own, value in zip(positions, seen, strict=True):
            column[seen] = column[seen] * len(own) + own[value]
    cells = [(p, pair, column[seen]) for pair, row in sightings.items() for seen, p in row.items()]
    chances, *indices = zip(*cells, strict=True)
    return Sensing(values, sparse.csr_array((chances, indices), shape=(n_pairs, n_joint)))


def from_likelihood(
    runtime: Runtime, states: IntMatrix, reached: Longs, allowance: Allowance | None = None
) -> Sensing:
    """Pairs that no step ends in are left empty, unless the likelihood makes sense there too."""
    model, allowance = runtime.model, allowance or Allowance(math.inf)
    n_pairs = len(states) * math.prod(model.n_actions)
    n_values = sum(map(math.prod, model.observation_sizes))
    if n_pairs * n_values > _MAX_LIKELIHOOD_CALLS:
        raise NotEnumerableError("its observation spaces are too large")
    allowance.expect(n_values * (n_pairs * _CALL_WORK + _BATCH_WORK), "its observations")
    actions = all_joint(model.n_actions).repeat(len(states), axis=0)
    states = np.tile(states, (len(actions) // len(states), 1))
    rows = np.zeros(model.observation_limits.shape, np.int32)
    values, joint = [], sparse.csr_array(np.ones((len(states), 1)))
    for agent, limits in enumerate(model.observation_limits):
        columns, only, n_cells = {}, np.array([agent], np.int32), 0
        for value in itertools.product(*(range(max(size, 1)) for size in limits)):
            rows[agent] = value
            chances = np.exp(runtime.log_likelihoods(only, rows, states, actions))
            allowance.spend(n_pairs * _CALL_WORK + _BATCH_WORK, "its observations")
            if chances[reached].any():
                n_cells += int(np.count_nonzero(chances))
                allowance.expect(n_cells * _VALUE_WORK, "its observations")
                columns[value] = sparse.csc_array(chances[:, None])
        if not columns:
            raise NotEnumerableError(f"its likelihood is always 0 for agent {agent}")
        values.append(list(columns))
        _count_joint(values)
        own = sparse.hstack(list(columns.values()), format="csr")
        size = np.diff(joint.indptr) @ np.diff(own.indptr).astype(np.int64)
        allowance.expect(size * _VALUE_WORK, "its joint observations")
        joint = _row_products(joint, own)
    allowance.spend(joint.nnz * _VALUE_WORK, "its joint observations")

    if model.correlated_observations:  # The product tells only where the likelihood can be over 0.
        allowance.spend(joint.shape[1] * _BATCH_WORK / 5, "its joint observations")
        by_column, everyone = joint.tocsc(), np.arange(model.n_agents, dtype=np.int32)
        for column, seen in enumerate(itertools.product(*values)):
            cells = slice(*by_column.indptr[column : column + 2])
            pairs, rows[:] = by_column.indices[cells], seen
            logs = runtime.log_likelihoods(everyone, rows, states[pairs], actions[pairs])
            by_column.data[cells] = np.exp(logs)
        joint = by_column.tocsr()
    totals = joint.sum(axis=1)
    valid = abs(totals - 1) < _SUM_TOLERANCE
    for pair in reached[~valid[reached]][:1]:
        raise NotEnumerableError(
            f"its likelihoods sum to {totals[pair]:.6g}, not 1, in the state "
            f"{states[pair].tolist()} after the actions {actions[pair].tolist()}"
        )
    joint.data[~valid.repeat(np.diff(joint.indptr))] = 0
    joint.eliminate_zeros()
    return Sensing(values, joint)


def _count_joint(values: Sequence[Sequence[object]]) -> int:
    count = math.prod(map(len, values))
    if count > MAX_JOINT:
        raise NotEnumerableError(f"it has more than {MAX_JOINT:,} joint observations")
    return count


def _row_products(left: sparse.csr_array, right: sparse.csr_array) -> sparse.csr_array:
    """The Kronecker product of each pair of rows."""
    row = np.arange(left.shape[0]).repeat(np.diff(left.indptr))
    counts = np.diff(right.indptr)[row]
    if counts.sum() > MAX_VALUES:
        raise NotEnumerableError(f"its observation table has more than {MAX_VALUES:,} values")
    partners = spans(right.indptr[row], counts)
    columns = left.indices.repeat(counts) * right.shape[1] + right.indices[partners]
    content = (left.data.repeat(counts) * right.data[partners], (row.repeat(counts), columns))
    return sparse.csr_array(content, shape=(left.shape[0], left.shape[1] * right.shape[1]))
