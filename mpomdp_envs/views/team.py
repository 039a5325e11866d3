"""A model as a Gymnasium environment: the team as one controller."""

from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from mpomdp_envs.compiled import IntMatrix
from mpomdp_envs.compiled.structs import IntCube
from mpomdp_envs.model import Model
from mpomdp_envs.runtime import Runtime
from mpomdp_envs.runtime.inputs import joined_observations
from mpomdp_envs.views.episode import RENDER_MODES, Episode


def team_spaces(model: Model) -> tuple[spaces.MultiDiscrete, spaces.MultiDiscrete]:
    """The observation space and the action space."""
    limits = model.observation_limits
    return spaces.MultiDiscrete(limits[limits > 0]), spaces.MultiDiscrete(model.action_limits)


def joined_masks(runtime: Runtime, observations: IntCube) -> NDArray[np.int8]:
    """[row, action]: the agents' masks one after another."""
    allowed, limits = runtime.masks(observations), runtime.model.action_limits
    if limits.min() == limits.max():
        return allowed.reshape(len(allowed), -1).view(np.int8)
    return allowed[:, np.arange(allowed.shape[2]) < limits[:, None]].astype(np.int8)


class TeamView(Episode, gymnasium.Env):
    """A `MultiDiscrete` joint action, the agents' observations joined, and the team reward."""

    metadata = {"render_modes": RENDER_MODES, "render_fps": 4}  # noqa: RUF012

    def __init__(self, model: Model, render_mode: str | None = None) -> None:
        super().__init__(model, render_mode)
        self.observation_space, self.action_space = team_spaces(model)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[NDArray[np.int64], dict[str, Any]]:
        observations = self._begin(seed, options)
        gymnasium.Env.reset(self, seed=None if seed is None else int(seed))
        return joined_observations(self.model, observations), self._info(observations)

    def step(self, action: Any) -> tuple[NDArray[np.int64], float, bool, bool, dict[str, Any]]:
        steps, truncated = self._advance(action)
        return (
            joined_observations(self.model, steps.observations[0]),
            float(steps.rewards[0]),
            bool(steps.terminated[0]),
            truncated,
            self._info(steps.observations[0]),
        )

    def _info(self, observations: IntMatrix) -> dict[str, Any]:
        if self.model.mask is None:
            return {}
        return {"action_mask": joined_masks(self._runtime, observations[None])[0]}
