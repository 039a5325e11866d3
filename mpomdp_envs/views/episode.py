"""One running episode, under both the PettingZoo and the Gymnasium view."""

import copy
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from mpomdp_envs.compiled import IntMatrix, Ints, Rng
from mpomdp_envs.compiled.rng import draw_episode_seed
from mpomdp_envs.model import Model
from mpomdp_envs.rendering.canvas import pillow
from mpomdp_envs.rendering.frames import as_frame, as_text
from mpomdp_envs.rendering.scene import Scene
from mpomdp_envs.rendering.window import Window, import_pygame
from mpomdp_envs.runtime import Steps
from mpomdp_envs.runtime.inputs import read_actions
from mpomdp_envs.validation import check_choice, check_seed
from mpomdp_envs.views.simulator import Simulator

RENDER_MODES = ["ansi", "rgb_array", "human"]


def reset_options(options: Any) -> Mapping[str, Any]:
    if options is not None and not isinstance(options, Mapping):
        raise ValueError(f'options must be a dict such as {{"state": state}}, not {options!r:.200}')
    return options or {}


class Episode(Simulator):
    """Everything is validated before anything changes, so an error leaves the episode as it was."""

    metadata: dict[str, Any]

    def __init__(self, model: Model, render_mode: str | None = None) -> None:
        super().__init__(model)
        if render_mode is not None:
            check_choice("render_mode", render_mode, RENDER_MODES)
        # A missing extra is reported now, not in the middle of a run.
        if render_mode in ("rgb_array", "human"):
            pillow("Image")
        if render_mode == "human":
            import_pygame()
        self.render_mode = render_mode
        self._window = Window(model.name)
        self._rng = Rng()
        # Made at the first reset: copies taken before it must not all play the same episodes.
        self._seeds: np.random.Generator | None = None
        self._state: Any = None
        self._observations: IntMatrix | None = None
        self._actions: Ints | None = None
        self._steps = 0
        self._return = 0.0
        self._terminated = self._ended = False

    def state(self) -> Any:
        """The hidden state, as a copy."""
        if self._observations is None:
            raise RuntimeError("there is no state yet: call reset() first")
        return copy.deepcopy(self._state)

    def render(self) -> Any:
        """A string for "ansi" and an image for "rgb_array". "human" draws in a window."""
        if self.render_mode is None:
            warnings.warn("render() draws nothing unless render_mode was given", stacklevel=2)
            return None
        if self.render_mode == "ansi":
            return as_text(self._scene())
        frame = as_frame(self._scene())
        if self.render_mode == "rgb_array":
            return frame
        self._window.show(frame, self.metadata["render_fps"])
        return None

    def close(self) -> None:
        self._window.close()

    def _scene(self) -> Scene:
        if self._observations is None:
            raise RuntimeError("there is nothing to draw yet: call reset() first")
        return Scene(
            model=self.model,
            state=self._state,
            actions=self._actions,
            observations=self._observations,
            steps=self._steps,
            max_cycles=self.max_cycles,
            discounted_return=self._return,
            terminated=self._terminated,
        )

    def _begin(self, seed: int | None, options: Mapping[str, Any] | None) -> IntMatrix:
        seed = check_seed("seed", seed)
        states = None
        options = reset_options(options)
        if "state" in options:
            states = self._runtime.encode([copy.deepcopy(options["state"])])
        seeds = self._seeds
        if seed is not None or seeds is None:
            seeds = np.random.default_rng(seed)
        rng, seeds_before = Rng(), seeds.bit_generator.state
        rng.state = draw_episode_seed(seeds)
        try:
            if states is None:
                states = self._runtime.sample_starts(1, rng)
            observations: IntMatrix = self._runtime.observe_starts(states)[0]
        except BaseException:  # A Python model may raise.
            seeds.bit_generator.state = seeds_before
            raise
        self._seeds, self._rng = seeds, rng
        self._state, self._observations = self._decode(states)[0], observations
        self._actions, self._steps, self._ended = None, 0, False
        self._return, self._terminated = 0.0, False
        if self.render_mode == "human":
            self.render()
        return observations

    def _check_running(self) -> None:
        if self._observations is None:
            raise RuntimeError("step() was called before reset()")
        if self._ended:
            raise RuntimeError(f"the episode ended after {self._steps} steps: call reset()")

    def _advance(self, actions: Any, terms: bool = False) -> tuple[Steps, bool]:
        """The step as a batch of one, and whether it ran into `max_cycles`."""
        self._check_running()
        joint = read_actions(self.model, actions)
        states, rng_before = self._runtime.encode([self._state]), self._rng.state
        try:
            steps = self._runtime.step(states, joint[None], self._rng, terms)
        except BaseException:  # A model may refuse an action.
            self._rng.state = rng_before
            raise
        self._state, self._observations = self._decode(steps.states)[0], steps.observations[0]
        self._actions = joint
        self._return += self.discount**self._steps * float(steps.rewards[0])
        self._steps += 1
        self._terminated = bool(steps.terminated[0])
        truncated = not self._terminated and self._steps >= self.max_cycles
        self._ended = self._terminated or truncated
        if self.render_mode == "human":
            self.render()
        return steps, truncated
