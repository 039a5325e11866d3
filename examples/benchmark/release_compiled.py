"""The `release` section's rows for compiled code and for compiling. Both versions run this file."""

import tempfile
import time

from timing import sized
from versions import CHECKOUT, Comparison, Version

import mpomdp_agents
import mpomdp_envs

PROBLEMS = {
    "FFG 4": ("FFG", {"n_agents": 4}),
    "FFG 64": ("FFG", {"n_agents": 64}),
    "MARS 6": ("MARS", {"n_agents": 6}),
    "CaptureTarget 6": ("CaptureTarget", {"n_agents": 6}),
    "RockSample(11,11)": ("MARS", {"n_agents": 1, "size": 11, "n_rocks": 11}),
}
FIRST_DECISIONS = """
import sys, mpomdp_agents, mpomdp_envs
env = mpomdp_envs.make("FFG", n_agents=64)
for planner in sys.argv[1:]:
    policy, observations = mpomdp_agents.make(planner, env, seed=0), env.reset(seed=0)[0]
    for _ in range(2):  # The second follows an update of the belief.
        observations = env.step(policy(observations))[0]
"""
FIRST_STEP = f"""
import sys, mpomdp_envs
sys.path.append({str(CHECKOUT / "examples")!r})
from machines_compiled import machines
env = mpomdp_envs.make(machines())
env.reset(seed=0)
env.step(dict.fromkeys(env.agents, 0))
"""


def seconds_per_rollout_step() -> float:
    """Of uniform play on FFG 64, ten steps from each start."""
    import release_rollouts  # Only here, since it imports what has moved.

    return release_rollouts.seconds_per_step(sized(20_000, 10))


def seconds_per_decision(planner: str, name: str, budget: int | None) -> float:
    """Of an episode's first three, which include updating the belief and moving the root."""
    problem, options = PROBLEMS[name]
    env = mpomdp_envs.make(problem, **options)
    policy = mpomdp_agents.make(planner, env, seed=0, simulations=sized(budget, 10))
    seconds = []
    for seed in range(2 if budget else 10):
        observations, _ = env.reset(seed=seed)
        policy.reset(seed)
        for _ in range(3):
            started = time.process_time()
            actions = policy(observations)
            seconds.append(time.process_time() - started)
            observations = env.step(actions)[0]
            if not env.agents:
                break
    return sum(seconds) / len(seconds)


def _decisions(target: float, planner: str, name: str, budget: int | None = None) -> Comparison:
    title = f"A decision of `{planner}`, {name}"
    title += f", {budget:,} simulations" if budget else ""
    return Comparison(
        title,
        target,
        lambda version: version.call(seconds_per_decision, planner, name, budget),
        most_repeats=3 if budget else 100,
    )


def _from_cold_cache(version: Version) -> float:
    planners = sized(("auto", "fs-w-pomcp", "ft-w-pomcp", "blind", "random"), ())
    with tempfile.TemporaryDirectory() as cache:
        return version.run("-c", FIRST_DECISIONS, *planners, cache=cache)[0]


COMPARISONS = {
    "rollouts": Comparison(
        "A step of bare rollouts, FFG 64",
        1.5,
        lambda version: version.call(seconds_per_rollout_step),
    ),
    "small-fs": _decisions(1.3, "fs-w-pomcp", "FFG 4"),
    "small-pft": _decisions(1.3, "sparse-pft", "FFG 4"),
    "sparse-pft": _decisions(1, "sparse-pft", "FFG 64"),
    "fs-w-pomcp": _decisions(1, "fs-w-pomcp", "FFG 64"),
    "ft-w-pomcp": _decisions(1.6, "ft-w-pomcp", "FFG 64"),
    "mars": _decisions(1.3, "fs-w-pomcp", "MARS 6", 100_000),
    "capture": _decisions(1.3, "fs-w-pomcp", "CaptureTarget 6", 100_000),
    "rocks": _decisions(1.3, "pomcp", "RockSample(11,11)", 100_000),
    "cold": Comparison(
        "From a cold cache to the first decisions of the README's planners",
        1.3,
        _from_cold_cache,
        most_repeats=2,
        warm_up=False,
    ),
    "own-model": Comparison(
        "A second process of examples/machines_compiled.py, up to its first step",
        1,
        lambda version: version.run("-c", FIRST_STEP)[0],
        most_repeats=3,
    ),
}
