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

from mpomdp_envs.runtime.inputs import MASK_KEY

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
        if hasattr(policy, "predict"):
            return _through_predict(policy, env)
        raise TypeError(
            "a policy must be callable with the observations, or have a predict method; "
            f"got {policy!r:.200}"
        )
    if "infos" in _parameters(policy):
        return lambda observations, infos: policy(observations, infos=infos)
    return lambda observations, infos: policy(observations)


def _through_predict(policy: Any, env: Any) -> Act:
    """The team is one row of a batch. On a PettingZoo view each agent is, with its own memory."""
    state, first = None, True
    by_agent = not isinstance(env, gymnasium.Env)
    takes_masks = "action_masks" in _parameters(policy.predict)
    if by_agent:
        _check_shared(policy, env)

    def act(observations: Any, infos: Any) -> Any:
        nonlocal state, first
        rows = (
            [observations[agent] for agent in env.possible_agents] if by_agent else [observations]
        )
        actions, state = policy.predict(
            _stacked(rows),
            state=state,
            episode_start=np.full(len(rows), first),
            deterministic=True,
            **({"action_masks": _stacked(_masks(env, infos))} if takes_masks else {}),
        )
        first = False
        return dict(zip(env.possible_agents, actions, strict=True)) if by_agent else actions[0]

    return act


def _check_shared(policy: Any, env: Any) -> None:
    for name in ("observation_space", "action_space"):
        learnt = getattr(policy, name, None)
        for agent in env.possible_agents if isinstance(learnt, gymnasium.Space) else ():
            if _form(own := getattr(env, name)(agent)) != _form(learnt):
                raise ValueError(
                    f"on a PettingZoo view the learner acts for each agent, but its {name} is "
                    f"{learnt!s:.100} and {agent}'s is {own!s:.100}. Give the environment the "
                    "options and wrappers of training; for a central learner, use gymnasium.make"
                )


def _form(space: Any) -> Any:
    """Wrappers of different libraries may do the same, yet declare other bounds."""
    return space.shape, getattr(space, "n", None)


def _masks(env: Any, infos: Any) -> list[Any]:
    if isinstance(env, gymnasium.Env):
        # From the outermost wrapper that has them, which is where a learner got them in training.
        return [env.get_wrapper_attr("action_masks")()]
    if env.unwrapped.model.mask is None:
        return [np.ones(env.action_space(agent).n, bool) for agent in env.possible_agents]
    return [infos[agent][MASK_KEY].astype(bool) for agent in env.possible_agents]


def _stacked(rows: list[Any]) -> Any:
    if isinstance(rows[0], Mapping):
        return {key: _stacked([row[key] for row in rows]) for key in rows[0]}
    return np.array(rows)


def _parameters(function: Any) -> Collection[str]:
    try:
        return inspect.signature(function).parameters
    except (TypeError, ValueError):
        return ()
