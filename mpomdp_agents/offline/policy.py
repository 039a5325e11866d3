"""The planner `offline`: solve once, then act on an exact belief."""

import functools
import time
import warnings
from typing import Any

import numpy as np

from mpomdp_agents.beliefs.belief import Belief, DeprivationWarning
from mpomdp_agents.offline.controller import Controller
from mpomdp_agents.offline.memo import controller_for
from mpomdp_agents.policies.base import Policy
from mpomdp_agents.policies.search_info import RootTable, SearchInfo
from mpomdp_envs.compiled import Floats, IntMatrix, Ints
from mpomdp_envs.model import Model
from mpomdp_envs.tabular.dynamics import as_tuples, frozen


class OfflinePolicy(Policy):
    """`simulations` and `time_limit` are the budget of the one solve, not of each decision."""

    def __init__(
        self,
        model: Model,
        max_cycles: int,
        seed: int | None,
        options: dict[str, Any],
        controller: Controller | None = None,
    ) -> None:
        super().__init__(model, max_cycles, seed)
        self._controller = controller or controller_for(model, max_cycles, options)
        self._runtime = model.bind()
        self.reset()

    def reset(self, seed: int | None = None) -> None:
        super().reset(seed)
        self._belief, self._replaced, self._deprivations = self._controller.any_start(), False, 0

    @property
    def belief(self) -> Belief:
        """The exact belief, over the states that it does not rule out."""
        nodes, possible = self._controller.tabulation.nodes, np.flatnonzero(self._belief)
        states = self._runtime.decode(self._runtime.encode([nodes[i].state for i in possible]))
        self._runtime.retain(())
        return Belief(states, self._belief[possible])

    @belief.setter
    def belief(self, belief: Belief) -> None:
        states = self._runtime.decode(self._runtime.encode(belief[0]))
        self._runtime.retain(())
        weights = np.ones(len(states)) if belief[1] is None else np.asarray(belief[1], np.float64)
        if weights.shape != (len(states),) or not 0 < weights.sum() < np.inf or weights.min() < 0:
            raise ValueError("a belief needs one finite weight of 0 or more a state, not all 0")
        nodes = sorted(enumerate(self._controller.tabulation.nodes), key=lambda n: not n[1].ended)
        indices = {frozen(node.state): index for index, node in nodes}  # Running states win.
        chances = np.zeros(len(nodes))
        for state, weight in zip(states, weights, strict=True):
            key = frozen(state if self._runtime.holds_states else tuple(state.tolist()))
            if key not in indices:
                raise ValueError(f"the state {state!r:.200} is unreachable, so it was not solved")
            chances[indices[key]] += weight
        self._belief, self._replaced = chances / chances.sum(), True

    def _begin(self, observations: IntMatrix) -> None:
        if not self._replaced:
            self._believe(self._controller.start(as_tuples(observations)), self._belief)

    def _update(self, actions: Ints, observations: IntMatrix) -> None:
        action = int(np.argmax((self._controller.joint_actions == actions).all(axis=1)))
        predicted = self._controller.predict(self._belief, action)
        likelihoods = self._controller.likelihoods(action, as_tuples(observations))
        self._believe(predicted * likelihoods, likelihoods, predicted)

    def _believe(self, *choices: Floats) -> None:
        """Take the first choice that is possible. Any but the very first is a last resort."""
        if not choices[0].any():
            self._deprivations += 1
            message = "the observations are impossible under the belief, which starts afresh"
            warnings.warn(message, DeprivationWarning, stacklevel=2)
        chances = next(choice for choice in choices if choice.any())
        self._belief = chances / chances.sum()

    def _decide(self, observations: IntMatrix) -> Ints:
        began, joint = time.perf_counter(), self._controller.joint_actions
        values = self._controller.action_values(self._belief, self._steps)
        mask = self._runtime.masks(observations[None])[0]
        allowed = np.flatnonzero(mask[np.arange(len(mask)), joint].all(axis=1))
        action = allowed[values[allowed].argmax()]
        self.last_search = SearchInfo(
            simulations=0,
            seconds=time.perf_counter() - began,
            value=float(values[action]),
            depth=0,
            steps=0,
            deprivations=self._deprivations,
            _root=functools.partial(_root_table, joint[allowed], values[allowed]),
        )
        return joint[action].copy()


def _root_table(actions: IntMatrix, values: Floats, field: str) -> RootTable:
    entries = values.tolist() if field == "value" else [0] * len(values)
    return {tuple(range(actions.shape[1])): dict(zip(as_tuples(actions), entries, strict=True))}
