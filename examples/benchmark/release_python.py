"""Rows of the `release` section in which the time goes to Python: steps, evaluations and files."""

import functools
import time
from collections.abc import Callable

import numpy as np
import result_files
from timing import sized
from versions import Comparison, Version

import mpomdp_agents
import mpomdp_envs

SMALL_TEAMS = [(problem, n) for problem in ("FFG", "MARS", "CaptureTarget") for n in (4, 6)]
GUIDED_TEAMS = [("FFG", 4), ("FFG", 64), ("MARS", 4)]


def seconds_per_step(problem: str, n_agents: int) -> float:
    """Under random actions, resets included."""
    env, rng = mpomdp_envs.make(problem, n_agents=n_agents), np.random.default_rng(0)
    rows = rng.integers(env.model.n_actions, size=(sized(2000, 200), n_agents)).tolist()
    script = [dict(zip(env.possible_agents, row, strict=True)) for row in rows]
    env.reset(seed=0)
    started = time.process_time()
    for actions in script:
        if not env.agents:
            env.reset()
        env.step(actions)
    return (time.process_time() - started) / len(script)


def seconds_per_episode(problem: str, n_agents: int) -> float:
    """Of a whole call, with the default number of episodes."""
    env, episodes = mpomdp_envs.make(problem, n_agents=n_agents), sized(100, 2)
    started = time.process_time()
    mpomdp_agents.evaluate(env, "guide", episodes=episodes, progress=False)
    return (time.process_time() - started) / episodes


def _calling(function: Callable[..., float], *team: object) -> Callable[[Version], float]:
    return lambda version: version.call(function, *team)


def _on_a_file(command: result_files.Command, version: Version) -> float:
    return command(version, 1)[0]


COMPARISONS = {
    **{
        f"step-{problem}-{n}": Comparison(
            f"`step` of the parallel view, {problem} {n}",
            1,
            _calling(seconds_per_step, problem, n),
        )
        for problem, n in [*SMALL_TEAMS, ("FFG", 64)]
    },
    **{
        f"evaluate-{problem}-{n}": Comparison(
            f"An episode in `evaluate` of `guide`, {problem} {n}",
            1,
            _calling(seconds_per_episode, problem, n),
        )
        for problem, n in GUIDED_TEAMS
    },
    **{
        name: Comparison(title, 1, functools.partial(_on_a_file, command), 1, warm_up=False)
        for name, (title, command) in result_files.COMMANDS.items()
    },
}
