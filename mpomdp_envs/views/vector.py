"""Many copies of the Gymnasium view, stepped by one compiled call."""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import NDArray

from mpomdp_envs.compiled import IntMatrix, Rng
from mpomdp_envs.compiled.rng import draw_episode_seed
from mpomdp_envs.compiled.structs import Bools, IntCube
from mpomdp_envs.model import Model
from mpomdp_envs.runtime.inputs import joined_observations, read_actions
from mpomdp_envs.validation import check_int, check_seed
from mpomdp_envs.views.episode import reset_options
from mpomdp_envs.views.simulator import Simulator
from mpomdp_envs.views.team import joined_masks, team_spaces

_MAX_STATE_ENTRIES = 2**28


class VectorView(Simulator, VectorEnv):
    """A copy whose episode has ended resets on the next step, and ignores that step's action."""

    metadata = {"autoreset_mode": AutoresetMode.NEXT_STEP, "render_modes": []}  # noqa: RUF012

    def __init__(self, model: Model, num_envs: int) -> None:
        super().__init__(model)
        width = len(model.state_sizes) + model.observation_limits.size
        self.num_envs = check_int("num_envs", num_envs, 1, max(1, _MAX_STATE_ENTRIES // width))
        self.single_observation_space, self.single_action_space = team_spaces(model)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._episodes = model.bind()  # Its own, since the simulator's forgets states.
        self._rng = Rng()
        self._states: IntMatrix | None = None
        self._observations = np.zeros((self.num_envs, *model.observation_limits.shape), np.int32)
        self._steps = np.zeros(self.num_envs, np.int64)
        self._ended = np.zeros(self.num_envs, np.bool_)

    def state(self) -> Any:
        """The hidden state of each copy."""
        if self._states is None:
            raise RuntimeError("there is no state yet: call reset() first")
        return self._episodes.decode(self._states)

    def reset(
        self, *, seed: Any = None, options: Mapping[str, Any] | None = None
    ) -> tuple[NDArray[np.int64], dict[str, Any]]:
        """One `seed`, or a list of them, seeds the stream that the copies share."""
        options = reset_options(options)
        if isinstance(seed, list | tuple):
            listed = [check_seed("each seed", each) or 0 for each in seed]
            seed = draw_episode_seed(np.random.default_rng(listed))
        seed = check_seed("seed", seed)
        chosen = np.asarray(options.get("reset_mask", np.ones(self.num_envs, np.bool_)))
        if chosen.shape != (self.num_envs,) or chosen.dtype != np.bool_:
            raise ValueError(f"reset_mask must be {self.num_envs} booleans")
        if self._states is None and not chosen.all():
            raise RuntimeError("the first reset() must reset every copy")
        given = self._episodes.encode([options["state"]]) if "state" in options else None
        states = self._states
        if states is None:
            states = np.zeros((self.num_envs, len(self.model.state_sizes)), np.int32)
        # Nothing is kept until the starts are there, since a Python model may raise.
        seeds = copy.deepcopy(self.np_random) if seed is None else np.random.default_rng(seed)
        rng = Rng()
        rng.state = draw_episode_seed(seeds)
        self._restart(states, chosen, given, rng)
        VectorEnv.reset(self, seed=seed)
        self._states, self._rng, self._np_random = states, rng, seeds
        return self._report(self._observations)

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        if self._states is None:
            raise RuntimeError("step() was called before reset()")
        joint = read_actions(self.model, actions, batched=True)
        if len(joint) != self.num_envs:
            raise ValueError(f"there are {self.num_envs} copies but {len(joint)} rows of actions")
        restarting = self._ended.copy()
        running = np.flatnonzero(~restarting) if restarting.any() else slice(None)
        steps = self._episodes.step(self._states[running], joint[running], self._rng)
        rewards, terminated = np.zeros(self.num_envs), np.zeros(self.num_envs, np.bool_)
        self._states[running], self._observations[running] = steps.states, steps.observations
        rewards[running], terminated[running] = steps.rewards, steps.terminated
        self._steps += 1
        if restarting.any():
            self._restart(self._states, restarting, None, self._rng)
        truncated = ~terminated & (self._steps >= self.max_cycles)
        self._ended = terminated | truncated
        self._episodes.retain([self._states])
        observations, infos = self._report(self._observations)
        return observations, rewards, terminated, truncated, infos

    def _restart(self, states: IntMatrix, chosen: Bools, given: IntMatrix | None, rng: Rng) -> None:
        starts = given
        if starts is None:
            starts = self._episodes.sample_starts(int(chosen.sum()), rng)
        states[chosen], self._observations[chosen] = starts, self._episodes.observe_starts(starts)
        self._steps[chosen], self._ended[chosen] = 0, False

    def _report(self, observations: IntCube) -> tuple[NDArray[np.int64], dict[str, Any]]:
        infos: dict[str, Any] = {}
        if self.model.mask is not None:
            infos["action_mask"] = joined_masks(self._episodes, observations)
            infos["_action_mask"] = np.ones(self.num_envs, np.bool_)
        return joined_observations(self.model, observations), infos
