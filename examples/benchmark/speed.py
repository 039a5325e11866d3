"""Where a decision's time goes, and how it grows."""

import concurrent.futures
import functools
import itertools
import time
from typing import Any

import gymnasium
import numpy as np
from timing import FACTORED, Rows, first_decision, medians, seconds_of

import mpomdp_agents
import mpomdp_envs
from mpomdp_agents.beliefs.sampling import draw_state
from mpomdp_agents.coordination.maximizer import Maximizer, maximize, new_maximizer
from mpomdp_agents.simulation.stepping import Simulation, fresh_gain, roll_out
from mpomdp_envs.compiled import BoolMatrix, Ints, Rng
from mpomdp_envs.compiled.functions import compiled

PROBLEMS = (("FFG", 64), ("MARS", 6), ("CaptureTarget", 6))
DECISIONS = 3  # The later ones include moving the root.


@compiled
def bare_rollouts(simulation: Simulation, count: int) -> None:
    root, gain = simulation.root, fresh_gain(simulation, 0)
    for _ in range(count):
        state = draw_state(root.belief, simulation.rng)
        roll_out(simulation, state, root.observations, root.depth, 1.0, gain)


def _seconds_per_step(env: Any, policy: Any, seeds: Any, bare: bool) -> float:
    """In an episode's first searches, or in rollouts from the beliefs that they start from."""
    seed, seconds, steps = next(seeds), 0.0, 0
    observations, _ = env.reset(seed=seed)
    policy.reset(seed)
    for _ in range(DECISIONS):
        observations = env.step(policy(observations))[0]
        if bare:
            simulation = policy._simulations[0]
            simulation.steps = 0
            seconds += seconds_of(bare_rollouts, simulation, policy.last_search.simulations)
            steps += simulation.steps
        else:
            seconds, steps = seconds + policy.last_search.seconds, steps + policy.last_search.steps
        if not env.agents:
            break
    return seconds / steps


def steps_against_rollouts(repeats: int) -> Rows:
    for problem, n_agents in PROBLEMS:
        env = mpomdp_envs.make(problem, n_agents=n_agents)
        planners = ("fs-w-pomcp", "ft-w-pomcp", "sparse-pft", "fs-pft", "ft-pft")
        contenders = [
            functools.partial(
                _seconds_per_step, env, mpomdp_agents.make(name, env), itertools.count(), bare
            )
            for name, bare in [("fs-w-pomcp", True), *((name, False) for name in planners)]
        ]
        bare, *searches = medians(repeats, *contenders)
        for name, seconds in zip(planners, searches, strict=True):
            yield (
                f"`{name}` steps/s against bare rollouts, {problem} {n_agents}",
                f"{bare / seconds:.0%}",
                f"{1e-6 / seconds:.1f} against {1e-6 / bare:.1f} million",
            )


@compiled
def maximize_often(maximizer: Maximizer, allowed: BoolMatrix, rng: Rng, actions: Ints) -> None:
    for _ in range(1000):
        maximize(maximizer, allowed, rng, actions)


def max_plus_against_elimination(repeats: int) -> Rows:
    for n_agents, n_actions in ((64, 2), (5, 20)):
        line, contenders = tuple(itertools.pairwise(range(n_agents))), []
        for method in ("max-plus", "ve"):
            maximizer = new_maximizer(line, [n_actions] * n_agents, method, 10)
            maximizer.tables[:] = np.random.default_rng(0).normal(size=len(maximizer.tables))
            buffers = np.ones((n_agents, n_actions), bool), Rng(), np.zeros(n_agents, np.int32)
            contenders.append(functools.partial(seconds_of, maximize_often, maximizer, *buffers))
        approximate, exact = medians(repeats, *contenders)
        yield (
            f"Max-Plus against VE, a line of {n_agents} with {n_actions} actions",
            f"{approximate / exact:.2f} times",
            f"{approximate * 1e3:.2f} against {exact * 1e3:.2f} µs",
        )


def _search_bytes(planner: str, env: Any) -> float:
    """What the tree's rows and cells in use take after a first decision, per simulation."""
    policy = mpomdp_agents.make(planner, env, seed=0, particles=1280)
    policy(env.reset(seed=0)[0])
    stores = policy._trees[0]._stores
    used = sum(store.size_at(store.capacity) * store.used / store.capacity for store in stores)
    return used / policy.last_search.simulations


def growth_with_agents(repeats: int) -> Rows:
    envs = [mpomdp_envs.make("FFG", n_agents=n_agents) for n_agents in (64, 640)]
    for planner in FACTORED:
        small, large = medians(repeats, *(first_decision(planner, e, particles=1280) for e in envs))
        few, many = (_search_bytes(planner, env) for env in envs)
        yield (
            f"`{planner}` per simulation, FFG 640 against 64",
            f"{large / small:.1f} times the time, {many / few:.1f} times the memory",
            f"{large * 1e6:.0f} against {small * 1e6:.1f} µs; "
            f"{many / 1e3:.2f} against {few / 1e3:.2f} kB",
        )


def growth_with_simulations(repeats: int) -> Rows:
    for (problem, n_agents), planner in itertools.product(PROBLEMS, FACTORED[2:5]):
        env = mpomdp_envs.make(problem, n_agents=n_agents)
        contenders = [first_decision(planner, env, simulations=n) for n in (10_000, 100_000)]
        short, long = medians(min(repeats, 3), *contenders)
        yield (
            f"`{planner}` per simulation, 100,000 against 10,000, {problem} {n_agents}",
            f"{long / short:.2f} times",
            f"{long * 1e6:.1f} against {short * 1e6:.1f} µs",
        )


def _seconds_of_rollouts(simulations: list[Simulation]) -> float:
    with concurrent.futures.ThreadPoolExecutor(len(simulations)) as pool:
        shares = [30_000 // len(simulations)] * len(simulations)
        return seconds_of(lambda: list(pool.map(bare_rollouts, simulations, shares)))


def two_cores(repeats: int) -> Rows:
    env = mpomdp_envs.make("FFG", n_agents=64)
    policy = mpomdp_agents.make("fs-w-pomcp", env, threads=2, seed=0)
    policy(env.reset(seed=0)[0])
    controls = (functools.partial(_seconds_of_rollouts, policy._simulations[:n]) for n in (1, 2))
    one, two = medians(repeats, *controls)
    yield "Bare rollouts on two threads", f"{one / two:.2f} times faster", "what the machine gives"
    for planner, simulations in (("fs-w-pomcp", 20_000), ("ft-pft", 5000), ("auto", 10_000)):
        one, two = medians(
            repeats,
            *(first_decision(planner, env, simulations=simulations, threads=n) for n in (1, 2)),
        )
        yield (
            f"`{planner}` with `threads=2`, FFG 64, {simulations:,} simulations",
            f"{one / two:.2f} times faster",
            f"{two * simulations * 1e3:.0f} against {one * simulations * 1e3:.0f} ms",
        )
    evaluation = functools.partial(
        seconds_of, mpomdp_agents.evaluate, env, "fs-w-pomcp", episodes=100, progress=False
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
            envs = gymnasium.make_vec(f"mpomdp/{problem}-v0", 1024, mode, n_agents=n_agents)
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


def _outside_share(env: Any, policy: Any) -> float:
    """Of whole calls, what is neither simulating nor the filter's update."""
    inside, total = [0.0], 0.0

    def timed(function: Any) -> Any:
        def call(*arguments: Any) -> Any:
            started = time.perf_counter()
            result = function(*arguments)
            inside[0] += time.perf_counter() - started
            return result

        return call

    tree, particles = policy._trees[0], policy._tracker.filter
    for owner, name in (
        (tree, "run"),
        (tree, "follow"),
        (particles, "update"),
        (particles, "start"),
    ):
        setattr(owner, name, timed(getattr(type(owner), name).__get__(owner)))
    observations, _ = env.reset()
    policy.reset()
    while env.agents:
        started = time.perf_counter()
        actions = policy(observations)
        total += (time.perf_counter() - started) * (policy.last_search.simulations > 0)
        observations = env.step(actions)[0]
    return 1 - inside[0] / total


def overhead(repeats: int) -> Rows:
    for problem, n_agents in (("FFG", 4), *PROBLEMS):
        env = mpomdp_envs.make(problem, n_agents=n_agents)
        env.reset(seed=0)
        policy = mpomdp_agents.make("fs-w-pomcp", env, simulations=1000, seed=0)
        (share,) = medians(repeats, functools.partial(_outside_share, env, policy))
        yield (
            f"Outside search and filter, {problem} {n_agents}",
            f"{share:.1%}",
            "`fs-w-pomcp`, 1,000 simulations",
        )
