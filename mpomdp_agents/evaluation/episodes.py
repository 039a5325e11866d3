"""Playing one episode. Its outcome depends on its seed alone."""

import contextlib
import copy
import dataclasses
import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import gymnasium
import numpy as np
from pettingzoo import AECEnv, ParallelEnv
from pettingzoo.utils.conversions import aec_to_parallel

import mpomdp_envs
from mpomdp_agents import planners
from mpomdp_agents.adapters.unwrapping import model_of
from mpomdp_agents.beliefs.belief import DeprivationWarning
from mpomdp_agents.evaluation import outside
from mpomdp_agents.evaluation.clock import running_clock
from mpomdp_agents.evaluation.interrupts import reraise_interrupt
from mpomdp_envs.model import Model
from mpomdp_envs.registry import as_model, make_team

Planner = str | Callable[..., Any]
SEED_RANGE = 2**31
_SINGLE_VIEWS = (ParallelEnv, AECEnv, gymnasium.Env)


@dataclasses.dataclass
class Played:
    discounted: float = 0.0
    undiscounted: float = 0.0
    terminated: bool = False
    decision_seconds: list[float] = dataclasses.field(default_factory=list)
    simulations: list[int] = dataclasses.field(default_factory=list)
    deprivations: int = 0
    seconds: float = 0.0  # of the whole episode

    @property
    def steps(self) -> int:
        return len(self.decision_seconds)


def episode_seed(seed: int, episode: int) -> int:
    """Distinct within a run, unrelated between runs, and small enough for any library."""
    return (int(np.random.SeedSequence(seed).generate_state(1)[0]) + episode) % SEED_RANGE


def policy_seed(episode_seed: int) -> int:
    """A policy that shared the environment's stream could replay the hidden start."""
    return int(np.random.SeedSequence(episode_seed, spawn_key=(1,)).generate_state(1)[0])


def rules_of(env: Any) -> Model:
    """Whatever wrappers do to the observations: an outside policy may well want that."""
    return model_of(env.unwrapped)[0]


def playable(source: Any, seed: int) -> Any:
    """A parallel or Gymnasium environment for one episode, which leaves `source` as it was."""
    if isinstance(source, _SINGLE_VIEWS):
        model = rules_of(source)
        env = copy.deepcopy(source, {id(model): model})
    elif callable(source) and as_model(source) is None:
        env = source(seed)
    else:
        env = source
    if (bare := as_model(env)) is not None:
        return mpomdp_envs.make(bare)
    if isinstance(env, AECEnv):
        return aec_to_parallel(env)
    if isinstance(env, gymnasium.vector.VectorEnv):
        return _one_of(env)
    if not isinstance(env, _SINGLE_VIEWS):
        raise TypeError(
            "env must be an mpomdp environment or model, or a function from a seed to one, "
            f"not {env!r:.200}"
        )
    return env


def _one_of(vector: Any) -> Any:
    if isinstance(vector, gymnasium.vector.VectorWrapper):
        raise TypeError("a vector wrapper cannot run single episodes: pass a single environment")
    model, max_cycles = model_of(vector)
    if hasattr(vector, "env_fns"):
        return vector.env_fns[0]()
    return make_team(model, max_cycles=max_cycles)


def play(
    source: Any, planner: Planner, options: Mapping[str, Any], seed: int, limit: float = math.inf
) -> Played:
    """The environment and the policy are new, so nothing carries over from another episode."""
    with contextlib.ExitStack() as stack:
        clock = stack.enter_context(running_clock())
        began = clock()
        env, own_seed = playable(source, seed), policy_seed(seed)
        stack.enter_context(warnings.catch_warnings(action="ignore", category=DeprivationWarning))
        if isinstance(planner, str):
            policy = planners.make(planner, env, **options)
        else:
            stack.enter_context(outside.seeded_globals(own_seed))
            outside.seed_spaces(env, own_seed)
            policy = planner(env, **options)
            # Again, as making the policy may have imported torch or drawn only on first use.
            stack.enter_context(outside.seeded_globals(own_seed ^ 1))
        played = _loop(env, policy, outside.start_policy(policy, env, own_seed), seed, limit, clock)
        played.seconds = max(clock() - began, 0.0)
    return played


def compile_ahead(source: Any, planner: str, options: Mapping[str, Any], seed: int) -> None:
    """Fill the disk cache once, so that the workers do not all compile the same code."""
    brief = {name: value for name, value in options.items() if name != "time_limit"}
    try:
        play(source, planner, {**brief, "simulations": 16}, seed, limit=2)
    except Exception as error:  # The episodes themselves report it, with their seeds.
        reraise_interrupt(error)


def _loop(
    env: Any, policy: Any, act: outside.Act, seed: int, limit: float, clock: Callable[[], float]
) -> Played:
    discount = rules_of(env).discount
    played, weight, truncated = Played(), 1.0, False
    observations, infos = env.reset(seed=seed)
    while not (played.terminated or truncated) and played.steps < limit:
        began = clock()
        actions = act(observations, infos)
        played.decision_seconds.append(max(clock() - began, 0.0))
        search = getattr(policy, "last_search", None)
        played.simulations.append(int(getattr(search, "simulations", 0)))
        played.deprivations = int(getattr(search, "deprivations", played.deprivations))

        observations, reward, terminated, truncated, infos = env.step(actions)
        if isinstance(reward, Mapping):
            agent = next(iter(reward))
            reward = infos.get(agent, {}).get("team_reward", reward[agent])
            terminated, truncated = terminated[agent], truncated[agent]
        if not math.isfinite(reward):
            raise ValueError(f"the reward at step {played.steps} is {reward}")
        played.discounted += weight * float(reward)
        played.undiscounted += float(reward)
        played.terminated = bool(terminated)
        weight *= discount
    return played
