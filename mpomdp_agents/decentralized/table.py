"""A policy in tables: an agent weighs its actions by the step, by what it sees and by what it did.

It remembers far less than a network. But it trains on some twenty times as many steps a second,
and it can start from the best fixed sequence. That wins where rewards are rare and luck is large.
"""

import dataclasses

import numpy as np

from mpomdp_agents.auto.candidates import MadeGuide
from mpomdp_agents.auto.effort import UnfitError
from mpomdp_agents.auto.learned.network import NO_ACTION
from mpomdp_agents.policies.base import Policy
from mpomdp_envs.compiled import BoolMatrix, FloatMatrix, IntMatrix, Ints, Struct
from mpomdp_envs.compiled.functions import compiled
from mpomdp_envs.compiled.structs import FloatCube
from mpomdp_envs.model import Model

N_TABLES = 3
_MOST_WEIGHTS = 2**18


class Tables(Struct):
    """An action's weight is the product of its entries in three rows, one from each table.

    The tables are by the step, by the observation, and by that together with the last action.
    """

    n_steps: int
    n_observations: int
    strides: IntMatrix  # [agent, entry], which number an agent's observations
    weights: FloatCube  # [agent, row, action], with one table's rows after another's


def new_tables(model: Model, n_steps: int) -> Tables:
    if model.has_real_observations:
        raise UnfitError("the model has real-valued observations, which no table can list")
    sizes = np.maximum(model.observation_limits, 1)
    count = sizes.prod(axis=1, dtype=float).max()
    n_agents, n_actions = model.existing_actions.shape
    n_rows = n_steps + count * (2 + n_actions)
    if n_agents * n_rows * n_actions > _MOST_WEIGHTS:
        raise UnfitError(f"its tables would have more than {_MOST_WEIGHTS:,} entries")
    return Tables(
        n_steps=n_steps,
        n_observations=int(count),
        strides=sizes.cumprod(axis=1) // sizes,
        weights=np.ones((n_agents, int(n_rows), n_actions)),
    )


@compiled
def weigh(
    tables: Tables,
    step: int,
    observations: IntMatrix,
    last: Ints,
    allowed: BoolMatrix,
    rows: IntMatrix,
    weights: FloatMatrix,
) -> None:
    """Fill `rows` [agent, table] and `weights` [agent, action]."""
    all_weights, strides, count = tables.weights, tables.strides, tables.n_observations
    by_step = step % tables.n_steps
    for agent in range(len(last)):
        by_sight = tables.n_steps
        for entry in range(strides.shape[1]):
            by_sight += strides[agent, entry] * observations[agent, entry]
        by_both = by_sight + count * (1 + last[agent] - NO_ACTION)
        rows[agent, 0], rows[agent, 1], rows[agent, 2] = by_step, by_sight, by_both
        for action in range(weights.shape[1]):
            weight = all_weights[agent, by_step, action] * all_weights[agent, by_sight, action]
            weight *= all_weights[agent, by_both, action]
            weights[agent, action] = weight * allowed[agent, action]


class TablePolicy(Policy):
    """Each agent takes its heaviest allowed action."""

    def __init__(self, model: Model, max_cycles: int, seed: int | None, tables: Tables) -> None:
        super().__init__(model, max_cycles, seed)
        self._tables, self._last = tables, np.empty(model.n_agents, np.int32)

    def _begin(self, observations: IntMatrix) -> None:
        self._last[:] = NO_ACTION

    def _update(self, actions: Ints, observations: IntMatrix) -> None:
        self._last[:] = actions

    def _decide(self, observations: IntMatrix) -> Ints:
        allowed = self._masking.masks(observations[None])[0]
        rows, weights = np.empty((len(allowed), N_TABLES), np.int32), np.empty(allowed.shape)
        weigh(self._tables, self._steps, observations, self._last, allowed, rows, weights)
        return weights.argmax(axis=1).astype(np.int32)

    def _is_fit_for(self, max_cycles: int) -> bool:
        return False


@dataclasses.dataclass(frozen=True, eq=False)
class Tabled(MadeGuide):
    name = "table"
    tables: Tables
    pace: str  # of their training

    @property
    def label(self) -> str:
        return f"{self.name}, {self.pace}"

    def alone(self, model: Model, max_cycles: int, seed: int | None) -> Policy:
        return TablePolicy(model, max_cycles, seed, self.tables)

    def decision_cost(self) -> float:
        return 0.0
