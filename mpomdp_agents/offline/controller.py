"""What a solved policy needs in order to act. It never changes, so policies share it."""

from typing import Any

import numpy as np

from mpomdp_agents.offline.solver import Solver
from mpomdp_envs.compiled import FloatMatrix, Floats, Ints
from mpomdp_envs.tabular.dynamics import Observations
from mpomdp_envs.tabular.tables import all_joint


class Controller:
    """Beliefs are chances by state, and actions are joint indices."""

    def __init__(self, solver: Solver) -> None:
        self.tabulation, self._problem = solver.tabulation, solver.problem
        self.joint_actions = all_joint(self.tabulation.tables.n_actions.tolist())
        self._observation_indices = [
            {value: index for index, value in enumerate(values)}
            for values in self.tabulation.observation_values
        ]
        self._plans: list[tuple[FloatMatrix, Ints]] = [
            (np.stack([plan.vector for plan in plans], axis=1), np.array([p.action for p in plans]))
            for plans in solver.best.plans_by_step()
        ]

    def __deepcopy__(self, memo: dict[int, Any]) -> "Controller":
        return self

    def start(self, seen: Observations) -> Floats:
        """The start distribution given `seen`. Not normalised, and zeros if that is impossible."""
        chances = self.tabulation.starts.get(seen, {})
        belief = np.zeros(len(self.tabulation.nodes))
        belief[list(chances)] = list(chances.values())
        return belief

    def any_start(self) -> Floats:
        return self._problem.starts.sum(axis=0)

    def predict(self, belief: Floats, action: int) -> Floats:
        return belief @ self._problem.transitions[action * len(belief) : (action + 1) * len(belief)]

    def likelihoods(self, action: int, seen: Observations) -> Floats:
        """By the state after the action."""
        n_states, column = len(self.tabulation.nodes), 0
        for indices, value in zip(self._observation_indices, seen, strict=True):
            if value not in indices:
                return np.zeros(n_states)
            column = column * len(indices) + indices[value]
        rows = slice(action * n_states, (action + 1) * n_states)
        return self._problem.observations[rows, column : column + 1].toarray()[:, 0]

    def action_values(self, belief: Floats, step: int) -> Floats:
        """For each action, the value of the best plan that starts with it."""
        vectors, actions = self._plans[min(step, len(self._plans) - 1)]
        values, possible = np.full(len(self.joint_actions), -np.inf), np.flatnonzero(belief)
        np.maximum.at(values, actions, np.einsum("s,sp->p", belief[possible], vectors[possible]))
        return values
