"""`evaluate`: many episodes of one planner."""

import dataclasses
import warnings
from collections.abc import Mapping
from typing import Any

import joblib
import numpy as np
from gymnasium.vector import VectorEnv
from numpy.typing import NDArray

from mpomdp_agents import planners
from mpomdp_agents.beliefs.belief import DeprivationWarning
from mpomdp_agents.evaluation import episodes as single
from mpomdp_agents.evaluation.intervals import student
from mpomdp_agents.evaluation.progress import progress_bar
from mpomdp_envs.validation import check_int

MAX_EPISODES = 10_000_000
MAX_SEED = 2**63 - 1
_MAX_JOBS = 4096
_BATCHES_PER_JOB = 50  # so that no worker idles long at the end


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Evaluation:
    """Each array has one entry per episode, in the order of `seeds`."""

    seeds: NDArray[np.int64]  # what `env.reset` was given
    returns: NDArray[np.float64]  # discounted
    undiscounted_returns: NDArray[np.float64]
    steps: NDArray[np.int64]
    terminated: NDArray[np.bool_]
    seconds: NDArray[np.float64]  # spent deciding
    simulations: NDArray[np.int64]
    deprivations: NDArray[np.int64]

    @property
    def mean(self) -> float:
        """Of the discounted returns."""
        return student(self.returns).mean

    @property
    def ci(self) -> float:
        """The half-width of the 95% Student interval around `mean`; NaN for one episode."""
        return student(self.returns).half_width

    def __repr__(self) -> str:
        return f"Evaluation(mean={self.mean:.4g}, ci={self.ci:.3g}, episodes={len(self.returns)})"


def evaluate(
    env: Any,
    planner: single.Planner = "auto",
    *,
    episodes: int = 100,
    seed: int = 0,
    jobs: int = 1,
    progress: bool = True,
    **options: Any,
) -> Evaluation:
    """Play episodes. Episode k starts alike for every planner, whatever the number of `jobs`.

    `env` is an environment in any view, a model, or a function from an episode's seed to one.
    `planner` is a name, or a function `(env, **options)` that makes any policy.
    `jobs` is the number of processes, or -1 for all cores. See docs/command.md.
    """
    episodes = check_int("episodes", episodes, 1, MAX_EPISODES)
    first = single.episode_seed(check_int("seed", seed, 0, MAX_SEED), 0)
    seeds = (first + np.arange(episodes)) % single.SEED_RANGE
    jobs = min(count_jobs(jobs), episodes)
    if isinstance(env, VectorEnv):  # It may hold processes, which cannot be sent to workers.
        env = single.playable(env, first)
    _check(env, planner, options, first)
    if jobs > 1 and isinstance(planner, str):
        single.compile_ahead(env, planner, options, first)

    tasks = (
        joblib.delayed(_play)(env, planner, options, episode, own_seed)
        for episode, own_seed in enumerate(seeds.tolist())
    )
    parallel = joblib.Parallel(
        jobs,
        return_as="generator_unordered",
        batch_size=max(episodes // (jobs * _BATCHES_PER_JOB), 1),
        max_nbytes=None,  # Memory-mapped arrays would be read-only, which compiled models refuse.
    )
    rows = np.empty((7, episodes))
    with progress_bar(episodes, progress) as bar:
        for episode, row in parallel(tasks):
            rows[:, episode] = row
            bar.update()
    result = Evaluation(
        seeds=seeds,
        returns=rows[0],
        undiscounted_returns=rows[1],
        steps=rows[2].astype(np.int64),
        terminated=rows[3].astype(bool),
        seconds=rows[4],
        simulations=rows[5].astype(np.int64),
        deprivations=rows[6].astype(np.int64),
    )
    if deprived := np.count_nonzero(result.deprivations):
        message = f"the belief ran empty in {deprived} of {episodes} episodes; see .deprivations"
        warnings.warn(message, DeprivationWarning, stacklevel=2)
    return result


def count_jobs(jobs: Any) -> int:
    if jobs == -1:
        return int(joblib.cpu_count())
    return check_int("jobs, unless it is -1 for all cores,", jobs, 1, _MAX_JOBS)


def _check(env: Any, planner: Any, options: Mapping[str, Any], seed: int) -> None:
    """Raise here what every episode would raise."""
    if isinstance(planner, str):
        planners.make(planner, single.playable(env, seed), **options)
    elif not callable(planner) or hasattr(planner, "predict"):
        raise TypeError(
            "planner must be a name, or a function that makes a policy from an environment "
            f"(such as lambda env: policy), not {planner!r:.200}"
        )


def _play(
    env: Any, planner: single.Planner, options: Mapping[str, Any], episode: int, seed: int
) -> tuple[int, tuple[float, ...]]:
    try:
        played = single.play(env, planner, options, seed)
    except Exception as error:
        error.add_note(f"in episode {episode}, with seed {seed}")
        raise
    return episode, (
        played.discounted,
        played.undiscounted,
        played.steps,
        played.terminated,
        sum(played.decision_seconds),
        sum(played.simulations),
        played.deprivations,
    )
