"""Observation dicts in, action dicts out."""

import abc
import copy
import functools
import warnings
from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from mpomdp_agents.adapters.predicting import Batch, read_flags
from mpomdp_agents.adapters.unwrapping import model_of
from mpomdp_agents.options import IgnoredSettingWarning, Part
from mpomdp_agents.policies.masks import check_masks
from mpomdp_agents.policies.search_info import SearchInfo
from mpomdp_envs.compiled import IntMatrix, Ints
from mpomdp_envs.compiled.rng import draw_seed, own_generator
from mpomdp_envs.model import Model
from mpomdp_envs.runtime import Runtime
from mpomdp_envs.runtime.inputs import (
    agent_index,
    observations_by_agent,
    read_actions,
    read_batch_of_observations,
    read_observations,
    without_mask,
)
from mpomdp_envs.validation import check_int, check_seed
from mpomdp_envs.views.simulator import Simulator

Observations = dict[str, NDArray[Any]]  # integers, or floats if the model has real entries
_INSTEAD = {
    "seed": "call reset(seed=...)",
    "model": "give make another environment, or planning_model=...",
    "discount": "give make an environment with that discount",
    "belief": "this policy keeps no belief",
}


class _SetByInit:
    """Stands in for an attribute until `Policy.__init__` sets it, to say why it is missing."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, policy: Any, owner: type) -> Any:
        if policy is None:
            return self
        fix = "" if "_random" in vars(policy) else ": call super().__init__(env, seed=seed) first"
        raise AttributeError(f"{owner.__name__} has no attribute {self.name!r}{fix}")


class Policy(abc.ABC):  # noqa: B024
    """Acts for the whole team. It holds the rules and what it has observed, never an environment.

    To write your own, call `super().__init__(env, seed=seed)` and define `decide`. If it remembers
    anything, define `begin` and `update` too. It then checks its input and its actions, works on
    every view and through `predict`, and can be copied, seeded and given to `register`.

    Attributes:
        model: The problem, with its `agents`, `n_actions` and `discount`.
        max_cycles: The steps in an episode.
        steps_left: In the hooks, the decisions left in this episode, the current one included.
        rng: A NumPy generator for all of the policy's randomness. `reset` reseeds it in place,
            so whatever was given it, such as a filter, is reseeded too.
        simulator: The rules without an episode: `step_from`, `step_from_batch`, `sample_starts`,
            `action_mask` and the likelihoods, as on an environment.
        last_search: A `SearchInfo` or None. Set it in `decide`, and evaluations record it.
        method: Which of its methods `auto` chose: "solved", "pieces", "sites", "learned" or
            "search", or with `decentralized=True` also "open-loop", "table" or "guide".
            None for any other planner.
        explanation: Why `auto` chose it: what each method made of the model, and each
            candidate's return with its interval. None for any other planner.
    """

    method: str | None = None
    explanation: str | None = None

    if not TYPE_CHECKING:
        model, max_cycles, rng, steps_left = _SetByInit(), _SetByInit(), _SetByInit(), _SetByInit()

    _parts: Collection[Part] = ()  # see `heed`
    _fixed: Collection[str] = ()  # names that `make` has used up, so that setting one is a mistake
    _doubt: str | None = None  # why it may be poor, which `make` warns of
    _was_given_belief = False
    _unclaimed: Batch | None = None  # the state that `predict` returned, until it is passed back

    def __init__(self, model: Any, max_cycles: int | None = None, seed: int | None = None) -> None:
        """`model` is an environment, or a model with the `max_cycles` that it is played for."""
        if type(self)._decide is Policy._decide and type(self).decide is Policy.decide:
            raise TypeError(f"{type(self).__name__} must define decide(self, observations)")
        if max_cycles is not None and not isinstance(model, Model):
            raise TypeError(
                "an environment brings its own max_cycles; "
                "give the seed by name: super().__init__(env, seed=seed)"
            )
        self.model, steps = model_of(model)
        self.max_cycles = steps if max_cycles is None else max_cycles
        self.last_search: SearchInfo | None = None
        self._random = own_generator(check_seed("seed", seed))
        self._steps = 0  # decisions made in this episode
        self._actions: Ints | None = None
        if self._has_public_hooks():
            self.rng, self.steps_left = self._random, self.max_cycles

    def begin(self, observations: Observations) -> None:  # noqa: B027
        """For subclasses: forget the last episode, and take in the observations at reset."""

    def update(self, actions: dict[str, int], observations: Observations) -> None:  # noqa: B027
        """For subclasses: take in the actions that were played, and what was seen after them."""

    def decide(self, observations: Observations) -> Any:
        """For subclasses: choose, after `begin` or `update` has had these observations.

        Return a dict by agent name or index, or a sequence in agent order. Users do not call this,
        but the policy itself.
        """
        raise NotImplementedError("call the policy itself: policy(observations)")

    @functools.cached_property
    def simulator(self) -> Simulator:
        simulator = Simulator(self.model)
        simulator.max_cycles = self.max_cycles
        return simulator

    def reset(self, seed: int | None = None) -> None:
        """Forget the episode. Without a seed, the random stream carries on."""
        self._check_made()
        if check_seed("seed", seed) is not None:
            fresh = own_generator(seed).bit_generator
            self._random.bit_generator.__setstate__(fresh.__getstate__())  # type: ignore[attr-defined]
        self._steps, self._actions, self.last_search = 0, None, None
        self._was_given_belief, self._unclaimed = False, None

    def __call__(self, observations: Any, executed: Any = None, *, action_masks: Any = None) -> Any:
        """Decide. A dict by agent gives a dict, and the Gymnasium view's vector gives an array.

        Args:
            observations: What `reset` or the last `step` of the environment returned, raw or as
                features.
            executed: What was really played in the last step, if not what this policy chose.
            action_masks: A mask for each agent, by name, in order or joined. A policy takes its
                masks from the rules, so one that forbids more than they do is an error.
        """
        self._check_made()
        observations = without_mask(observations)
        if isinstance(observations, np.ndarray) and observations.ndim > 1:
            raise ValueError(
                f"the observations have shape {observations.shape}: give a dict by agent or one "
                "joined vector, or use predict() for a vector environment"
            )
        try:
            rows = read_observations(self.model, observations)
        except ValueError as error:
            raise _suspecting_wrappers(error) from None
        if action_masks is not None:
            check_masks(self._masking, action_masks, rows[None], np.ones(1, np.bool_))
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
        action_masks: Any = None,
    ) -> tuple[NDArray[np.int64], Batch]:
        """Stable-Baselines3's protocol, on any Gymnasium view, for one environment or a batch.

        `state` holds a copy of this policy for each environment: start with None, and pass back
        what was returned. `episode_start` marks the first observation of an episode. Gymnasium's
        vector environments also show the last one: mark it with `episode_end`, and the next is
        taken as a first. `deterministic` has no effect, since the seed fixes every choice.
        `action_masks` has the agents' masks, joined or stacked, in a row for each environment.
        """
        self._check_made()
        observation = without_mask(observation)
        if isinstance(observation, Mapping):
            raise ValueError("predict() takes the Gymnasium view's vectors; call policy(a_dict)")
        try:
            rows, batched = read_batch_of_observations(self.model, observation)
        except ValueError as error:
            raise _suspecting_wrappers(error) from None
        starts = read_flags("episode_start", episode_start, len(rows))
        ends = read_flags("episode_end", episode_end, len(rows))
        if action_masks is not None:
            check_masks(self._masking, action_masks, rows, ~ends)
        passed_back, unclaimed, self._unclaimed = state is not None, self._unclaimed, None
        carries_on = episode_start is not None and not starts.all()
        # sb3-contrib's `evaluate_policy` drops the state when it passes masks.
        if not passed_back and carries_on and action_masks is not None:
            state = unclaimed if unclaimed is not None and len(unclaimed) == len(rows) else None
        if state is None:
            if self._was_given_belief:
                warnings.warn(
                    "predict() plays copies that start from the problem's own start distribution, "
                    "not from policy.belief: call the policy itself, or set state[i].belief",
                    IgnoredSettingWarning,
                    stacklevel=2,
                )
            state = Batch([self._spawn() for _ in rows])
            if (episode_start is None or carries_on) and episode_end is None:
                state.warn_unless_first(rows)
        if not isinstance(state, Batch):
            raise ValueError(f"state must be None or what predict() returned, not {state!r:.200}")
        if not passed_back and action_masks is not None:
            self._unclaimed = state
        actions = state.act(rows, starts, ends)
        self.last_search = state[-1].last_search
        return (actions if batched else actions[0]), state

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self._fixed:
            instead = _INSTEAD.get(name, f"make another, with make(name, env, {name}=...)")
            raise AttributeError(f"setting a policy's {name} would have no effect: {instead}")
        if name == "max_cycles" and self._fixed:
            self._warn_unless_fit_for(check_int(name, value, 1))
        super().__setattr__(name, value)
        if name == "belief" and self._fixed:
            self._was_given_belief = True

    def _chosen_by_auto(
        self, method: str, explanation: str, heeds_prepare: bool, doubt: str | None
    ) -> None:
        self.method, self.explanation, self._doubt = method, explanation, doubt
        if heeds_prepare:
            heed(self, Part.PREPARATION, Part.THREADS)

    def _warn_unless_fit_for(self, max_cycles: int) -> None:
        if max_cycles != self.max_cycles and not self._is_fit_for(max_cycles):
            warnings.warn(
                f"this policy was sized for episodes of {self.max_cycles} steps, and "
                f"stays so: make another from an environment with max_cycles={max_cycles}",
                IgnoredSettingWarning,
                stacklevel=3,
            )

    def _is_fit_for(self, max_cycles: int) -> bool:
        return Part.BUDGET not in self._parts

    def _check_made(self) -> None:
        if not hasattr(self, "_random"):
            raise TypeError(
                f"{type(self).__name__}.__init__ must call super().__init__(env, seed=seed)"
            )

    @functools.cached_property
    def _masking(self) -> Runtime:
        return self.model.bind()

    def _spawn(self) -> "Policy":
        member = copy.deepcopy(self, {id(self.model): self.model})
        member.reset(draw_seed(self._random))
        return member

    def _act(self, observations: IntMatrix, executed: Ints | None) -> Ints:
        if self._steps >= self.max_cycles:
            raise RuntimeError(
                f"the policy has made all {self.max_cycles} decisions of an episode: call reset()"
            )
        if self._has_public_hooks():
            self.steps_left = self.max_cycles - self._steps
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

    # The built-in policies override the next three, which work on validated arrays. A class that
    # overrides `_decide` may use the names of the public hooks and attributes as it likes.

    def _begin(self, observations: IntMatrix) -> None:
        if self._has_public_hooks():
            self.begin(observations_by_agent(self.model, observations))

    def _update(self, actions: Ints, observations: IntMatrix) -> None:
        if self._has_public_hooks():
            played = dict(zip(self.model.agents, actions.tolist(), strict=True))
            self.update(played, observations_by_agent(self.model, observations))

    def _decide(self, observations: IntMatrix) -> Ints:
        """A new array of actions, with `max_cycles - _steps` steps left."""
        model, chosen = self.model, self.decide(observations_by_agent(self.model, observations))
        try:
            if isinstance(chosen, Mapping):
                chosen = {model.agents[agent_index(model, key)]: chosen[key] for key in chosen}
            return read_actions(model, chosen)
        except ValueError as error:
            raise ValueError(f"{type(self).__name__}.decide gave bad actions: {error}") from None

    def _has_public_hooks(self) -> bool:
        return type(self)._decide is Policy._decide


def heed(policy: Policy, *parts: Part) -> None:
    """Say that a built-in policy has these parts too. `make` warns of the other parts' options."""
    policy._parts = frozenset({*policy._parts, *parts})


def heeded_parts(policy: Policy) -> frozenset[Part]:
    return frozenset(policy._parts)


def _suspecting_wrappers(error: ValueError) -> ValueError:
    return ValueError(
        f"{error}. A policy reads observations as the environment gives them: "
        "has a wrapper changed them?"
    )
