"""The model behind whatever a user hands over as an environment."""

import pickle
from collections.abc import Callable, Sequence
from typing import Any

import joblib
import numpy as np
from gymnasium.vector import AsyncVectorEnv
from gymnasium.wrappers import TimeLimit

from mpomdp_agents.adapters.wrapper_checks import check_transform, check_wrapper, refuse
from mpomdp_envs.compiled import Struct
from mpomdp_envs.model import Model
from mpomdp_envs.registry import as_model
from mpomdp_envs.views.simulator import Simulator
from mpomdp_envs.views.team import team_spaces

# Where the libraries' wrappers keep what they wrap: one environment, or a list.
_INNER = ("env", "aec_env", "venv", "envs")


def model_of(env: Any) -> tuple[Model, int]:
    """The model, and the number of steps in an episode.

    Raises ValueError if a wrapper on the way would make a policy misread the environment.
    """
    model = as_model(env)
    return _unwrap(env) if model is None else (model, model.max_cycles)


def _unwrap(env: Any) -> tuple[Model, int]:
    if isinstance(env, Simulator):
        return env.model, env.max_cycles
    own = {} if isinstance(env, type) else getattr(env, "__dict__", {})
    if type(env).__module__.startswith("supersuit.vector"):
        raise refuse(env, "presents each agent as an environment of its own")
    inner = next((own[name] for name in _INNER if name in own), None)
    if isinstance(env, AsyncVectorEnv):
        found = _ask_workers(env, lambda name: all(env.call("has_wrapper_attr", name)), env.call)
    elif "remotes" in own:  # Stable-Baselines3's SubprocVecEnv
        found = _ask_workers(env, env.has_attr, env.env_method)
    elif inner is not None:
        found = [_unwrap(each) for each in (inner if isinstance(inner, list) else [inner])]
    elif own and getattr(env, "unwrapped", env) is not env:
        found = [_unwrap(env.unwrapped)]
    else:
        raise _not_ours(env)
    model, max_cycles = _the_same(found)
    check_wrapper(env, model)
    if isinstance(env, TimeLimit):
        max_cycles = min(max_cycles, env._max_episode_steps)
    return model, max_cycles


def _ask_workers(
    env: Any, has: Callable[[str], bool], call: Callable[..., Sequence[Any]]
) -> list[tuple[Model, int]]:
    """An error in a worker ends that process, so every attribute is first checked to exist."""
    if not (has("model") and has("step_from")):
        raise _not_ours(env)
    models, limits = call("get_wrapper_attr", "model"), call("get_wrapper_attr", "max_cycles")
    if has("_max_episode_steps"):
        limits = list(map(min, limits, call("get_wrapper_attr", "_max_episode_steps")))
    if has("observation_queue"):
        raise refuse(env, "holds a DelayObservation")
    if has("func") and has("observation"):  # A TransformObservation, which keeps no memory.
        sizes = team_spaces(models[0])[0].nvec
        check_wrapper(env, models[0])
        check_transform(env, lambda seen: call("observation", seen)[0], sizes)
    return list(zip(models, limits, strict=True))


def _the_same(found: Sequence[tuple[Model, int]]) -> tuple[Model, int]:
    if len({(id(model), steps) for model, steps in found}) > 1:
        fingerprints = [(_fingerprint(model), steps) for model, steps in found]
        for index, fingerprint in enumerate(fingerprints):
            if fingerprint != fingerprints[0]:
                raise ValueError(
                    f"environments 0 and {index} of the vector environment have different rules "
                    "or lengths, but a policy plans for one problem: make one policy for each"
                )
    return found[0]


def outline(model: Model) -> tuple[Any, ...]:
    """What any copy of a problem shares."""
    sizes = model.action_limits.tolist(), model.observation_limits.tolist()
    return model.name, model.discount, sizes, _content(model.params)


def _content(value: Any) -> Any:
    if isinstance(value, Struct):
        return [_content(getattr(value, name)) for name in value._kinds]
    return np.asarray(value).tobytes()


def _fingerprint(model: Model) -> tuple[Any, ...]:
    try:  # A Python model keeps its parameters in an object of the user's, which may not pickle.
        return outline(model), joblib.hash(getattr(model, "source", None))
    except (pickle.PicklingError, TypeError, AttributeError):
        return outline(model), None


def _not_ours(env: Any) -> TypeError:
    return TypeError(f"expected an mpomdp environment or model, not {env!r:.200}")
