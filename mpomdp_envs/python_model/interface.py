"""The class that users subclass. See docs/models.md."""

import abc
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from gymnasium import spaces

from mpomdp_envs.compiled import Floats
from mpomdp_envs.model import Model, PlannerDefaults, StateBlocks

Actions = tuple[int, ...]


class PythonModel(abc.ABC):
    """A problem whose states are any Python values.

    Set `n_actions` and `observation_sizes`, and write `start` and `step`. The rest is optional.
    Agents are indices. An agent's observation is an integer if its size is one, else a tuple.
    No method may change a state, or use any randomness but `rng`.
    """

    n_actions: Sequence[int]  # per agent
    observation_sizes: Sequence[int | Sequence[int]]  # per agent, the number of values
    name: str = ""  # by default the name of the class
    discount: float = Model.discount
    max_cycles: int = Model.max_cycles
    defaults: PlannerDefaults = Model.defaults
    reward_terms: Sequence[Sequence[int]] = ()  # per term, the agents near it
    state_space: spaces.Space[Any] | None = None  # what states given from outside must lie in
    state_blocks: StateBlocks | None = None  # for states that are flat sequences
    state_sizes: Sequence[int] | None = None  # per entry of such a state, the number of values
    guide_memory_size: int = 0

    @abc.abstractmethod
    def start(self, rng: np.random.Generator) -> Any:
        """Draw a start state."""

    @abc.abstractmethod
    def step(
        self, state: Any, actions: Actions, rng: np.random.Generator
    ) -> tuple[Any, Any, Any, bool]:
        """Draw `(next state, observations in agent order, reward, terminated)`.

        With `reward_terms`, the reward is a sequence of one number for each term.
        """

    def likelihood(self, agent: int, observation: Any, state: Any, actions: Actions) -> float:
        """The probability of one agent's observation, given the state after `actions`."""
        raise NotImplementedError

    def joint_likelihood(
        self, observations: Mapping[int, Any], state: Any, actions: Actions
    ) -> float:
        """Instead of `likelihood`, for correlated noise: that of any subset of the agents."""
        raise NotImplementedError

    def first_observations(self, state: Any) -> Any:
        """What reset returns, in agent order. Zeros without this."""
        raise NotImplementedError

    def start_given(self, observations: tuple[Any, ...], rng: np.random.Generator) -> Any:
        """Draw a start state that agrees with the first observations."""
        raise NotImplementedError

    def mask(self, agent: int, observation: Any) -> Sequence[bool]:
        """For each of the agent's actions, whether it is allowed after this observation."""
        raise NotImplementedError

    def rollout(self, state: Any, rng: np.random.Generator) -> Sequence[int]:
        """Unmasked actions for a search to play beyond its tree. Uniform without this."""
        raise NotImplementedError

    def blind(self, step: int) -> Sequence[int]:
        """The actions at this step of a policy that never looks."""
        raise NotImplementedError

    def guide_start(self, observations: tuple[Any, ...]) -> Sequence[float] | Floats:
        """The guide's memory at reset: `guide_memory_size` numbers."""
        raise NotImplementedError

    def guide_act(self, memory: Floats, rng: np.random.Generator) -> Sequence[int]:
        """The guide's unmasked actions."""
        raise NotImplementedError

    def guide_update(
        self, memory: Floats, actions: Actions, observations: tuple[Any, ...]
    ) -> Sequence[float] | Floats:
        """The guide's memory after a step with any actions, its own or not."""
        raise NotImplementedError


def provides(source: PythonModel, method: str) -> bool:
    """Whether an optional method is overridden, and not switched off with None."""
    found = getattr(source, method)
    inherited = getattr(found, "__func__", None) is getattr(PythonModel, method)
    return found is not None and not inherited
