"""Other people's policies: how they are seeded and called."""

import contextlib
import inspect
import random
import sys
import threading
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any

import gymnasium
import numpy as np

Act = Callable[[Any, Any], Any]  # from observations and infos to actions
_GLOBALS = threading.RLock()  # A Dask worker may play several episodes at once.


@contextlib.contextmanager
def seeded_globals(seed: int) -> Iterator[None]:
    """Many policies draw from a global generator, which would tie results to the worker."""
    with _GLOBALS, contextlib.ExitStack() as stack:
        python_state, numpy_state = random.getstate(), np.random.get_state()
        stack.callback(random.setstate, python_state)
        stack.callback(np.random.set_state, numpy_state)
        random.seed(seed)
        np.random.seed(seed)
        if (torch := sys.modules.get("torch")) is not None:
            stack.callback(torch.set_rng_state, torch.get_rng_state())
            torch.default_generator.manual_seed(seed)
        yield


def seed_spaces(env: Any, seed: int) -> None:
    if isinstance(env, gymnasium.Env):
        spaces = [env.action_space]
    else:
        spaces = [env.action_space(agent) for agent in env.possible_agents]
    seeds = np.random.SeedSequence(seed).generate_state(len(spaces)).tolist()
    for space, space_seed in zip(spaces, seeds, strict=True):
        space.seed(space_seed)


def start_policy(policy: Any, env: Any, seed: int) -> Act:
    """Begin an episode with a policy that is callable or has Stable-Baselines3's `predict`."""
    reset = getattr(policy, "reset", None)
    if callable(reset):
        reset(**({"seed": seed} if "seed" in _parameters(reset) else {}))
    if isinstance(env, gymnasium.Env) and hasattr(policy, "predict"):
        if not hasattr(policy, "last_search"):  # Ours are simpler to call.
            return _through_predict(policy, env)
    elif not callable(policy):
        raise TypeError(
            "a policy must be callable with the observations, or have a predict method and be "
            f"evaluated on the Gymnasium view; got {policy!r:.200}"
        )
    if "infos" in _parameters(policy):
        return lambda observations, infos: policy(observations, infos=infos)
    return lambda observations, infos: policy(observations)


def _through_predict(policy: Any, env: gymnasium.Env[Any, Any]) -> Act:
    state, first = None, True
    takes_masks = "action_masks" in _parameters(policy.predict)

    def act(observation: Any, info: Any) -> Any:
        nonlocal state, first
        # From the outermost wrapper that has them, which is where a learner got them in training.
        masks = {"action_masks": env.get_wrapper_attr("action_masks")()} if takes_masks else {}
        actions, state = policy.predict(
            _as_batch(observation),
            state=state,
            episode_start=np.array([first]),
            deterministic=True,
            **_as_batch(masks),
        )
        first = False
        return actions[0]

    return act


def _as_batch(observation: Any) -> Any:
    if isinstance(observation, Mapping):
        return {key: _as_batch(part) for key, part in observation.items()}
    return np.asarray(observation)[None]


def _parameters(function: Any) -> Collection[str]:
    try:
        return inspect.signature(function).parameters
    except (TypeError, ValueError):
        return ()
