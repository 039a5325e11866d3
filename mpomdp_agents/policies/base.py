"""Observation dicts in, action dicts out."""

import abc
import copy
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpomdp_agents.adapters.predicting import Batch, read_flags
from mpomdp_agents.policies.search_info import SearchInfo
from mpomdp_envs.compiled import IntMatrix, Ints
from mpomdp_envs.compiled.rng import draw_seed, own_generator
from mpomdp_envs.model import Model
from mpomdp_envs.runtime.inputs import read_actions, read_joined_observations, read_observations
from mpomdp_envs.validation import check_seed


class Policy(abc.ABC):
    """Acts for the whole team. It holds the rules and what it has observed, never an environment.

    Subclasses work on validated arrays, in `_begin`, `_update` and `_decide`.
    """

    def __init__(self, model: Model, max_cycles: int, seed: int | None) -> None:
        self.model = model
        self.max_cycles = max_cycles
        self.last_search: SearchInfo | None = None
        self._random = own_generator(check_seed("seed", seed))
        self._steps = 0  # decisions made in this episode
        self._actions: Ints | None = None

    def reset(self, seed: int | None = None) -> None:
        """Forget the episode. Without a seed, the random stream carries on."""
        if check_seed("seed", seed) is not None:
            self._random = own_generator(seed)
        self._steps, self._actions, self.last_search = 0, None, None

    def __call__(self, observations: Any, executed: Any = None) -> Any:
        """Decide. A dict gives a dict, and the Gymnasium view's vector gives an array.

        `executed` is what was really played in the last step, if not what this policy chose.
        """
        if isinstance(observations, np.ndarray) and observations.ndim == 2:
            raise ValueError(
                f"the observations have shape {observations.shape}: give a dict by agent or one "
                "joined vector, or use predict() for a vector environment"
            )
        try:
            rows = read_observations(self.model, observations)
        except ValueError as error:
            raise _suspecting_wrappers(error) from None
        actions = self._act(rows, None if executed is None else read_actions(self.model, executed))
        if isinstance(observations, Mapping):
            return dict(zip(self.model.agents, actions.tolist(), strict=True))
        return actions.astype(np.int64)

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = False,
        *,
        episode_end: Any = None,
    ) -> tuple[NDArray[np.int64], Batch]:
        """Stable-Baselines3's protocol, on the Gymnasium view, for one environment or a batch.

        `state` holds a copy of this policy for each environment: start with None, and pass back
        what was returned. `episode_start` marks the first observation of an episode. Gymnasium's
        vector environments also show the last one: mark it with `episode_end`, and the next is
        taken as a first. `deterministic` has no effect, since the seed fixes every choice.
        """
        if isinstance(observation, Mapping):
            raise ValueError("predict() takes the Gymnasium view's vectors; call policy(a_dict)")
        try:
            batched = np.ndim(observation) == 2
            rows = read_joined_observations(self.model, observation, batched)
        except ValueError as error:
            raise _suspecting_wrappers(error) from None
        starts = read_flags("episode_start", episode_start, len(rows))
        ends = read_flags("episode_end", episode_end, len(rows))
        if state is None:
            state = Batch([self._spawn() for _ in rows])
            if episode_start is None and episode_end is None:
                state.warn_unless_first(rows)
        if not isinstance(state, Batch):
            raise ValueError(f"state must be None or what predict() returned, not {state!r:.200}")
        actions = state.act(rows, starts, ends)
        self.last_search = state[-1].last_search
        return (actions if batched else actions[0]), state

    def _spawn(self) -> "Policy":
        member = copy.deepcopy(self, {id(self.model): self.model})
        member.reset(draw_seed(self._random))
        return member

    def _act(self, observations: IntMatrix, executed: Ints | None) -> Ints:
        if self._steps >= self.max_cycles:
            raise RuntimeError(
                f"the policy has made all {self.max_cycles} decisions of an episode: call reset()"
            )
        if self._steps == 0:
            if executed is not None:
                raise ValueError("executed= was given, but this is the episode's first decision")
            self._begin(observations)
        elif self._actions is not None:
            self._update(self._actions if executed is None else executed, observations)
        # If the search is interrupted, calling again with these observations resumes here.
        self._actions = None
        self._actions = self._decide(observations)
        self._steps += 1
        return self._actions

    def _begin(self, observations: IntMatrix) -> None:  # noqa: B027
        """Take in the observations that reset returned."""

    def _update(self, actions: Ints, observations: IntMatrix) -> None:  # noqa: B027
        """Take in one step."""

    @abc.abstractmethod
    def _decide(self, observations: IntMatrix) -> Ints:
        """A new array of actions, with `max_cycles - _steps` steps left."""


def _suspecting_wrappers(error: ValueError) -> ValueError:
    return ValueError(
        f"{error}. A policy reads observations as the environment gives them: "
        "has a wrapper changed them?"
    )
