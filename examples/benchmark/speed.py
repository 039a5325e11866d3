"""Where a decision's time goes, and how it grows."""

import concurrent.futures
import functools
import itertools
import time
from typing import Any

import gymnasium
import numpy as np
from timing import FACTORED, Rows, first_decision, medians, seconds_of, sized

import mpomdp_agents
import mpomdp_envs

PROBLEMS = (("FFG", 64), ("MARS", 6), ("CaptureTarget", 6))
DECISIONS = 3  # The later ones include moving the root.


def _rollouts(env: Any, states: Any, actions: Any, depth: int) -> np.ndarray:
    """Their seconds, and their steps."""
    started = time.perf_counter()
    _, steps = mpomdp_agents.rollout_returns(env, states, actions, depth, seed=0, return_steps=True)
    return np.array([time.perf_counter() - started, steps])


def _seconds_per_step(env: Any, policy: Any, seeds: Any, bare: bool) -> float:
    """In an episode's first searches, or in rollouts from the beliefs that they start from."""
    seed, total = next(seeds), np.zeros(2)
    observations, _ = env.reset(seed=seed)
    policy.reset(seed)
    for step in range(DECISIONS):
        actions, search = policy(observations), policy.last_search
        if bare:
            (states, weights), rng = policy.belief, np.random.default_rng(seed)
            states = rng.choice(states, search.simulations, p=weights)
            depth = min(env.model.defaults.depth, env.max_cycles - step)
            # Less a call of one step, which has all the same checks on its input.
            total += _rollouts(env, states, actions, depth) - _rollouts(env, states, actions, 1)
        else:
            total += search.seconds, search.steps
        observations = env.step(actions)[0]
        if not env.agents:
            break
    return total[0] / total[1]


def steps_against_rollouts(repeats: int) -> Rows:
    for problem, n_agents in PROBLEMS:
        env = mpomdp_envs.make(problem, n_agents=n_agents)
        planners = ("fs-w-pomcp", "ft-w-pomcp", "sparse-pft", "fs-pft", "ft-pft")
        make = functools.partial(mpomdp_agents.make, env=env, simulations=sized(None, 100))
        contenders = [
            functools.partial(_seconds_per_step, env, make(name), itertools.count(), bare)
            for name, bare in [("fs-w-pomcp", True), *((name, False) for name in planners)]
        ]
        bare, *searches = medians(repeats, *contenders)
        for name, seconds in zip(planners, searches, strict=True):
            yield (
                f"`{name}` steps/s against bare rollouts, {problem} {n_agents}",
                f"{bare / seconds:.0%}",
                f"{1e-6 / seconds:.1f} against {1e-6 / bare:.1f} million",
            )


def max_plus_against_elimination(repeats: int) -> Rows:
    """With a depth of 1, a simulation is one maximisation, one step and one update."""
    options = {"depth": 1, "simulations": sized(10_000, 50)}
    teams = (("FFG", 64), ("MARS", 5))
    for (problem, n_agents), graph in itertools.product(teams, ("line", "ring")):
        env = mpomdp_envs.make(problem, n_agents=n_agents)
        contenders = [
            first_decision("fs-w-pomcp", env, graph=graph, maximizer=method, **options)
            for method in ("max-plus", "ve")
        ]
        approximate, exact = medians(repeats, *contenders)
        yield (
            f"A one-step simulation with Max-Plus against VE, {problem} {n_agents}, {graph}",
            f"{approximate / exact:.2f} times",
            f"{approximate * 1e6:.2f} against {exact * 1e6:.2f} µs",
        )


def _search_bytes(planner: str, env: Any, **options: Any) -> float:
    """What the tree's nodes take after a first decision, per simulation."""
    policy = mpomdp_agents.make(planner, env, seed=0, **options)
    policy(env.reset(seed=0)[0])
    return policy.last_search.megabytes * 1e6 / policy.last_search.simulations


def growth_with_agents(repeats: int) -> Rows:
    envs = [mpomdp_envs.make("FFG", n_agents=n_agents) for n_agents in (64, 640)]
    options = {"particles": 1280, "simulations": sized(None, 10)}
    for planner in FACTORED:
        small, large = medians(repeats, *(first_decision(planner, e, **options) for e in envs))
        few, many = (_search_bytes(planner, env, **options) for env in envs)
        yield (
            f"`{planner}` per simulation, FFG 640 against 64",
            f"{large / small:.1f} times the time, {many / few:.1f} times the memory",
            f"{large * 1e6:.0f} against {small * 1e6:.1f} µs; "
            f"{many / 1e3:.2f} against {few / 1e3:.2f} kB",
        )


def growth_with_simulations(repeats: int) -> Rows:
    for (problem, n_agents), planner in itertools.product(PROBLEMS, FACTORED[2:5]):
        env = mpomdp_envs.make(problem, n_agents=n_agents)
        budgets = sized((10_000, 100_000), (10, 100))
        contenders = [first_decision(planner, env, simulations=n) for n in budgets]
        short, long = medians(min(repeats, 3), *contenders)
        yield (
            f"`{planner}` per simulation, 100,000 against 10,000, {problem} {n_agents}",
            f"{long / short:.2f} times",
            f"{long * 1e6:.1f} against {short * 1e6:.1f} µs",
        )


def _seconds_of_rollouts(env: Any, threads: int) -> float:
    states = env.sample_starts(sized(6000, 20) // threads, 0)
    work = functools.partial(_rollouts, env, states, [0] * env.model.n_agents)
    with concurrent.futures.ThreadPoolExecutor(threads) as pool:
        return seconds_of(lambda: list(pool.map(work, [100] * threads)))


def two_cores(repeats: int) -> Rows:
    env = mpomdp_envs.make("FFG", n_agents=64)
    controls = (functools.partial(_seconds_of_rollouts, env, n) for n in (1, 2))
    one, two = medians(repeats, *controls)
    yield "Bare rollouts on two threads", f"{one / two:.2f} times faster", "what the machine gives"
    for planner, simulations in (("fs-w-pomcp", 20_000), ("ft-pft", 5000), ("auto", 10_000)):
        budget = sized(simulations, 50)
        one, two = medians(
            repeats,
            *(first_decision(planner, env, simulations=budget, threads=n) for n in (1, 2)),
        )
        yield (
            f"`{planner}` with `threads=2`, FFG 64, {simulations:,} simulations",
            f"{one / two:.2f} times faster",
            f"{two * simulations * 1e3:.0f} against {one * simulations * 1e3:.0f} ms",
        )
    evaluation = functools.partial(
        seconds_of,
        mpomdp_agents.evaluate,
        env,
        "fs-w-pomcp",
        episodes=sized(100, 2),
        progress=False,
    )
    one, two = medians(min(repeats, 3), *(functools.partial(evaluation, jobs=n) for n in (1, 2)))
    yield (
        "`evaluate` with `jobs=2`, FFG 64, 100 episodes",
        f"{one / two:.2f} times faster",
        f"{two:.1f} against {one:.1f} s",
    )


def _seconds_per_vector_step(envs: Any, actions: list[np.ndarray]) -> float:
    return sum(seconds_of(envs.step, batch) for batch in actions) / len(actions) / envs.num_envs


def vector_environment(repeats: int) -> Rows:
    for problem, n_agents in PROBLEMS:
        contenders = []
        for mode, n_steps in (("vector_entry_point", 100), ("sync", 5)):
            envs = gymnasium.make_vec(
                f"mpomdp/{problem}-v0", sized(1024, 4), mode, n_agents=n_agents
            )
            envs.reset(seed=0)
            envs.action_space.seed(0)
            actions = [envs.action_space.sample() for _ in range(n_steps)]
            contenders.append(functools.partial(_seconds_per_vector_step, envs, actions))
        native, plain = medians(repeats, *contenders)
        yield (
            f"Native vector environment against `SyncVectorEnv`, {problem} {n_agents}",
            f"{plain / native:.0f} times",
            f"{1 / native:,.0f} against {1 / plain:,.0f} steps/s",
        )


def _seconds_of_a_decision(policy: Any, observations: Any) -> float:
    policy.reset()
    return seconds_of(policy, observations)


def overhead(repeats: int) -> Rows:
    """What a decision costs with next to nothing to simulate, as a share of an ordinary one."""
    least = {"simulations": 1, "particles": 1, "depth": 1}
    for problem, n_agents in (("FFG", 4), *PROBLEMS):
        env = mpomdp_envs.make(problem, n_agents=n_agents)
        policies = [
            mpomdp_agents.make("fs-w-pomcp", env, seed=0, **options)
            for options in (least, {"simulations": 1000})
        ]
        observations, _ = env.reset(seed=0)
        fixed, whole = medians(
            10 * repeats,
            *(functools.partial(_seconds_of_a_decision, each, observations) for each in policies),
        )
        yield (
            f"A decision's fixed cost, {problem} {n_agents}",
            f"{fixed / whole:.1%}",
            f"{fixed * 1e6:.0f} µs of `fs-w-pomcp` with 1,000 simulations",
        )
