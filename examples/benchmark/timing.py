"""How every comparison is timed."""

import statistics
import time
from collections.abc import Callable, Iterator
from typing import Any

import mpomdp_agents

Rows = Iterator[tuple[str, str, str]]  # measure, result, detail
FACTORED = ("fs-pomcp", "ft-pomcp", "fs-w-pomcp", "ft-w-pomcp", "fs-pft", "ft-pft")
SHORT = False  # set by --short


def sized(full: Any, short: Any) -> Any:
    """A size for the measurement, or one that only shows that its code runs."""
    return short if SHORT else full


def medians(repeats: int, *contenders: Callable[[], float]) -> list[float]:
    """Warm each up, then run them in turn, so that a slow spell of the machine hits all alike."""
    for contender in contenders:
        contender()
    rounds = [[contender() for contender in contenders] for _ in range(repeats)]
    return [statistics.median(column) for column in zip(*rounds, strict=True)]


def seconds_of(function: Callable[..., Any], *arguments: Any, **options: Any) -> float:
    started = time.perf_counter()
    function(*arguments, **options)
    return time.perf_counter() - started


def first_decision(planner: str, env: Any, **options: Any) -> Callable[[], float]:
    """A contender that gives the search's seconds per simulation."""
    policy = mpomdp_agents.make(planner, env, seed=0, **options)
    observations, _ = env.reset(seed=0)

    def decide() -> float:
        policy.reset()
        policy(observations)
        return policy.last_search.seconds / policy.last_search.simulations

    return decide
