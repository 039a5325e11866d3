"""Memory, punctuality and start-up. Memory is the resident size of a process of its own."""

import concurrent.futures
import functools
import multiprocessing
import subprocess
import sys
import threading
import warnings
from collections.abc import Callable
from typing import Any

import psutil
from timing import FACTORED, Rows, medians, seconds_of, sized

import mpomdp_agents
import mpomdp_envs

FIRST_ACTION = """
import mpomdp_agents, mpomdp_envs
env = mpomdp_envs.make("FFG", n_agents=64)
mpomdp_agents.make("fs-w-pomcp", env, seed=0)(env.reset(seed=0)[0])
"""


def _added_megabytes(work: Callable[[], Any]) -> float:
    """The peak, sampled every millisecond while the search has released the GIL."""
    process, done = psutil.Process(), threading.Event()
    sizes = [process.memory_info().rss]

    def watch() -> None:
        while not done.wait(0.001):
            sizes.append(process.memory_info().rss)

    watcher = threading.Thread(target=watch)
    watcher.start()
    kept = work()  # noqa: F841 (still allocated at the last sample)
    done.set()
    watcher.join()
    return (max(*sizes, process.memory_info().rss) - sizes[0]) / 1e6


def _play(env: Any, planner: str, episodes: int, decisions: int, **options: Any) -> Any:
    policy = mpomdp_agents.make(planner, env, seed=0, **options)
    for seed in range(episodes):
        observations, _ = env.reset(seed=seed)
        policy.reset()
        for _ in range(decisions):
            if env.agents:
                observations = env.step(policy(observations))[0]
    return policy


def _measure(planner: str, n_agents: int, episodes: int, decisions: int, **options: Any) -> float:
    warnings.simplefilter("ignore", mpomdp_agents.DeprivationWarning)
    _play(mpomdp_envs.make("FFG", n_agents=2), planner, 2, 10)  # Load the machine code.
    env = mpomdp_envs.make("FFG", n_agents=n_agents)
    return _added_megabytes(lambda: _play(env, planner, episodes, decisions, **options))


def _in_new_process(*arguments: Any, **options: Any) -> float:
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(1, context) as pool:
        return pool.submit(_measure, *arguments, **options).result()


def memory(repeats: int) -> Rows:
    planners = sized((*FACTORED, "auto"), ["fs-pft"])
    added = {planner: _in_new_process(planner, 64, 1, 2) for planner in planners}
    yield (
        "Memory of a default decision, FFG 64",
        f"at most {max(added.values()):.0f} MB",
        ", ".join(f"`{planner}` {size:.0f}" for planner, size in added.items()),
    )
    for planner in sized(("ft-w-pomcp", "ft-pft"), ["ft-pft"]):
        size = _in_new_process(planner, 64, 1, 2, time_limit=sized(2, 0.01), memory_limit=100)
        yield f"`{planner}` for 2 s with `memory_limit=100`", f"{size:.0f} MB", "FFG 64"
    episodes = sized((20, 1000), (1, 2))
    few, many = (_in_new_process("ft-w-pomcp", 8, n, 10, simulations=300) for n in episodes)
    yield (
        "Memory after 1,000 episodes, beyond that after 20",
        f"{many - few:.1f} MB",
        "`ft-w-pomcp`, FFG 8",
    )
    size = _in_new_process("auto", sized(1024, 4), 1, 2)
    yield "Memory of an `auto` decision, FFG 1,024", f"{size:.0f} MB", ""


def time_limits(repeats: int) -> Rows:
    env = mpomdp_envs.make("FFG", n_agents=64)
    for limit in sized((0.01, 0.1, 0.5), [0.01]):
        times = []
        for planner in ("fs-w-pomcp", "ft-w-pomcp", "ft-pft", "auto"):
            _play(env, planner, 1, 3)
            policy = mpomdp_agents.make(planner, env, time_limit=limit, seed=0)
            observations, _ = env.reset(seed=0)
            for _ in range(3):
                observations = env.step(policy(observations))[0]
                times.append(policy.last_search.seconds)
        yield (
            f"Worst overrun of `time_limit={limit}`",
            f"{(max(times) - limit) * 1e3:.1f} ms",
            f"{len(times)} decisions of four planners, FFG 64",
        )


def start_up(repeats: int) -> Rows:
    commands = {
        "From starting Python to the first action, warm cache": ["-c", FIRST_ACTION],
        "`mpomdp --help`": ["-m", "mpomdp_agents", "--help"],
    }
    run = functools.partial(seconds_of, subprocess.run, check=True, capture_output=True)
    for measure, arguments in commands.items():
        (seconds,) = medians(min(repeats, 3), functools.partial(run, [sys.executable, *arguments]))
        yield measure, f"{seconds:.2f} s", ""
