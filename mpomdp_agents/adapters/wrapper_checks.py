"""Whether a policy can work through a wrapper. Nothing here resets or steps an environment."""

import copy
import functools
import re
from collections.abc import Callable, Mapping
from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces
from gymnasium.vector import VectorObservationWrapper
from gymnasium.vector.utils import batch_space
from pettingzoo import AECEnv, ParallelEnv

from mpomdp_envs.model import Model
from mpomdp_envs.views.parallel import ParallelView
from mpomdp_envs.views.team import TeamView

# The wrappers of Gymnasium, PettingZoo and SuperSuit that keep the spaces, but pair an
# observation with another step than its own.
_SHIFTS_TIME = re.compile("DelayObs|MaxObs|MaxAndSkip|Frame_?Skip|RepeatAction|MultiEpisode", re.I)
_LIBRARIES = ("gymnasium", "pettingzoo", "supersuit")
_PROBES = 16


def refuse(wrapper: Any, change: str) -> ValueError:
    return ValueError(
        f"the wrapper {type(wrapper).__name__} {change}, so a policy cannot work through it. "
        "Give the policy an environment without that wrapper"
    )


def check_wrapper(wrapper: Any, model: Model, view: Any = None) -> None:
    """Raise if it changes what the observations of `view` mean, or the form of its actions."""
    # SuperSuit puts most of its behaviour in modifiers, under a few shared wrapper classes.
    modifiers = vars(wrapper).get("modifiers")
    parts = [wrapper, vars(wrapper).get("modifier")]
    parts += list(modifiers.values())[:1] if isinstance(modifiers, dict) else []
    for kind in (kind for part in parts for kind in type(part).__mro__):
        if kind.__module__.startswith(_LIBRARIES) and _SHIFTS_TIME.search(kind.__name__):
            raise refuse(wrapper, "changes which step each observation belongs to")
    if not (hasattr(wrapper, "observation_space") and hasattr(wrapper, "action_space")):
        return
    if isinstance(view, ParallelEnv):
        _check_by_agent(wrapper, view)
    elif isinstance(wrapper, ParallelEnv | AECEnv):
        _check_by_agent(wrapper, ParallelView(model))
    else:
        _check_team(wrapper, TeamView(model) if view is None else view)


def check_transform(
    wrapper: Any, transform: Callable[[Any], Any], space: Any, shape: tuple[int, ...] = ()
) -> None:
    """Try a wrapper's function of one observation on made-up ones, from a space or from sizes."""
    space = copy.deepcopy(space) if isinstance(space, spaces.Space) else spaces.MultiDiscrete(space)
    for count in shape:
        space = batch_space(space, count)
    space.seed(0)
    for sample in (space.sample() for _ in range(_PROBES)):
        try:
            result = transform(copy.deepcopy(sample))
        except Exception:  # It needs a running episode, so there is no telling.
            return
        if _numbers(result) != _numbers(sample):
            raise refuse(
                wrapper, f"changes the observations ({sample!s:.200} becomes {result!s:.200})"
            )


def _check_by_agent(wrapper: Any, view: Any) -> None:
    for agent in view.model.agents:
        # RLlib's wrappers hold a dict of spaces where PettingZoo has a method.
        shown = [
            held(agent) if callable(held) else held[agent] if _has(held, agent) else held
            for held in (wrapper.observation_space, wrapper.action_space)
        ]
        own = [view.observation_space(agent), view.action_space(agent)]
        _check_spaces(wrapper, shown, own)
        if "change_observation_fn" in vars(wrapper):
            check_transform(wrapper, _on_a_copy(wrapper, "_modify_observation", agent), own[0])


def _has(held: Any, agent: str) -> bool:
    return isinstance(held, Mapping) and agent in held.keys()  # noqa: SIM118  `in` asks a space for a sample.


def _spaces_of(env: Any) -> list[Any]:
    """The observation space and the action space, of one copy."""
    prefix = "single_" if hasattr(env, "single_observation_space") else ""
    return [getattr(env, f"{prefix}{side}_space") for side in ("observation", "action")]


def _check_team(wrapper: Any, view: Any) -> None:
    own = _spaces_of(view)
    _check_spaces(wrapper, _spaces_of(wrapper), own)
    if isinstance(wrapper, gymnasium.ObservationWrapper):
        check_transform(wrapper, _on_a_copy(wrapper, "observation"), own[0])
    elif isinstance(wrapper, VectorObservationWrapper):
        check_transform(wrapper, _on_a_copy(wrapper, "observations"), own[0], (wrapper.num_envs,))
    elif "change_observation_fn" in vars(wrapper):
        check_transform(wrapper, _on_a_copy(wrapper, "_modify_observation"), own[0])


def _check_spaces(wrapper: Any, shown: list[Any], own: list[Any]) -> None:
    if _bounds(shown[0]) != _bounds(own[0]):
        raise refuse(wrapper, f"changes the observations (to {shown[0]!s:.200})")
    # A padded action space still holds the model's actions, under the same numbers.
    offered, counts = _action_counts(shown[1]), _action_counts(own[1])
    if offered is None or np.shape(offered) != np.shape(counts) or np.any(offered < counts):
        raise refuse(wrapper, f"changes the actions (to {shown[1]!s:.200})")


def _bounds(space: Any) -> Any:
    """The least and the greatest values of each entry. A change of dtype keeps these."""
    if isinstance(space, spaces.Dict):
        return {key: _bounds(part) for key, part in space.items()}
    if isinstance(space, spaces.Tuple):
        return [_bounds(part) for part in space]
    if isinstance(space, spaces.MultiDiscrete):
        return space.start.tolist(), (space.start + space.nvec - 1).tolist()
    return (space.low.tolist(), space.high.tolist()) if isinstance(space, spaces.Box) else None


def _action_counts(space: Any) -> Any:
    if isinstance(space, spaces.Tuple):
        parts = [_action_counts(part) for part in space]
        return np.array(parts) if all(map(np.isscalar, parts)) else None
    if isinstance(space, spaces.Discrete | spaces.MultiDiscrete) and not np.any(space.start):
        return space.n if isinstance(space, spaces.Discrete) else space.nvec
    return None


def _numbers(observation: Any) -> Any:
    if isinstance(observation, Mapping):
        return {key: _numbers(part) for key, part in observation.items()}
    if isinstance(observation, tuple | list):
        return [_numbers(part) for part in observation]
    return np.asarray(observation).tolist()


def _on_a_copy(wrapper: Any, method: str, *arguments: Any) -> Callable[[Any], Any]:
    """So that a wrapper with a memory keeps no trace of the made-up observations."""
    copied = functools.cache(lambda: copy.deepcopy(wrapper, {id(wrapper.env): wrapper.env}))
    return lambda observation: getattr(copied(), method)(*arguments, observation)
