"""Whether a policy can work through a wrapper. Nothing here resets or steps an environment."""

import copy
import functools
import re
from collections.abc import Callable
from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces
from gymnasium.vector import VectorObservationWrapper
from pettingzoo import AECEnv, ParallelEnv

from mpomdp_envs.model import Model
from mpomdp_envs.views.team import team_spaces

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


def check_wrapper(wrapper: Any, model: Model) -> None:
    """Raise if it changes what the observations mean, or the form of the actions."""
    # SuperSuit puts most of its behaviour in modifiers, under a few shared wrapper classes.
    modifiers = vars(wrapper).get("modifiers")
    parts = [wrapper, vars(wrapper).get("modifier")]
    parts += list(modifiers.values())[:1] if isinstance(modifiers, dict) else []
    for kind in (kind for part in parts for kind in type(part).__mro__):
        if kind.__module__.startswith(_LIBRARIES) and _SHIFTS_TIME.search(kind.__name__):
            raise refuse(wrapper, "changes which step each observation belongs to")
    if isinstance(wrapper, ParallelEnv | AECEnv):
        _check_by_agent(wrapper, model)
    elif hasattr(wrapper, "observation_space") and hasattr(wrapper, "action_space"):
        _check_team(wrapper, model)


def check_transform(
    wrapper: Any, transform: Callable[[Any], Any], sizes: Any, shape: tuple[int, ...] = ()
) -> None:
    """Try a wrapper's function of one observation on made-up ones."""
    sizes = np.asarray(sizes)
    for sample in np.random.default_rng(0).integers(sizes, size=(_PROBES, *shape, len(sizes))):
        try:
            result = transform(sample.copy())
        except Exception:  # It needs a running episode, so there is no telling.
            return
        if not np.array_equal(result, sample):
            raise refuse(wrapper, f"changes the observations ({sample} becomes {result!s:.200})")


def _check_by_agent(wrapper: Any, model: Model) -> None:
    for agent, sizes, n_actions in zip(
        model.agents, model.observation_sizes, model.n_actions, strict=True
    ):
        _check_spaces(
            wrapper, wrapper.observation_space(agent), wrapper.action_space(agent), sizes, n_actions
        )
        if "change_observation_fn" in vars(wrapper):
            check_transform(wrapper, _on_a_copy(wrapper, "_modify_observation", agent), sizes)


def _check_team(wrapper: Any, model: Model) -> None:
    prefix = "single_" if hasattr(wrapper, "single_observation_space") else ""
    shown = [getattr(wrapper, f"{prefix}{side}_space") for side in ("observation", "action")]
    sizes = team_spaces(model)[0].nvec
    _check_spaces(wrapper, shown[0], shown[1], sizes, model.action_limits)
    if isinstance(wrapper, gymnasium.ObservationWrapper):
        check_transform(wrapper, _on_a_copy(wrapper, "observation"), sizes)
    elif isinstance(wrapper, VectorObservationWrapper):
        check_transform(wrapper, _on_a_copy(wrapper, "observations"), sizes, (wrapper.num_envs,))
    elif "change_observation_fn" in vars(wrapper):
        check_transform(wrapper, _on_a_copy(wrapper, "_modify_observation"), sizes)


def _check_spaces(wrapper: Any, observations: Any, actions: Any, sizes: Any, counts: Any) -> None:
    if not np.array_equal(_counts(observations), sizes):
        raise refuse(wrapper, f"changes the observations (to {observations!s:.200})")
    # A padded action space still holds the model's actions, under the same numbers.
    offered = None if isinstance(actions, spaces.Box) else _counts(actions)
    if offered is None or np.shape(offered) != np.shape(counts) or np.any(offered < counts):
        raise refuse(wrapper, f"changes the actions (to {actions!s:.200})")


def _counts(space: Any) -> Any:
    """How many values each entry takes, if they start at 0. A change of dtype keeps these."""
    if isinstance(space, spaces.Box):
        return None if space.low.any() else space.high + 1
    if isinstance(space, spaces.Discrete | spaces.MultiDiscrete) and not np.any(space.start):
        return space.n if isinstance(space, spaces.Discrete) else space.nvec
    return None


def _on_a_copy(wrapper: Any, method: str, *arguments: Any) -> Callable[[Any], Any]:
    """So that a wrapper with a memory keeps no trace of the made-up observations."""
    copied = functools.cache(lambda: copy.deepcopy(wrapper, {id(wrapper.env): wrapper.env}))
    return lambda observation: getattr(copied(), method)(*arguments, observation)
