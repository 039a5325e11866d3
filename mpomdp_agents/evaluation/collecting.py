"""From the episodes that `evaluate` plays to its result."""

import array
import json
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from mpomdp_agents.evaluation import episodes as single
from mpomdp_agents.evaluation.outcomes import Evaluation, Origin, Played
from mpomdp_envs.fingerprints import code_fingerprint
from mpomdp_envs.model import Model
from mpomdp_envs.registry import as_model


class Job(NamedTuple):
    env: Any
    planner: single.Planner
    factory: Any  # of a registered planner, which a worker does not know by name
    options: Mapping[str, Any]
    first_seed: int
    trajectories: bool


class Collected:
    """Episodes arrive in any order."""

    def __init__(self, job: Job, model: Model, seed: int, episodes: int) -> None:
        self._job, self._model, self._seed = job, model, seed
        self._code = _problem_code(job.env, model)  # before playing can change it
        self._columns = np.empty((12, episodes))
        self._seconds, self._simulations = array.array("d"), array.array("q")
        self._tasks: set[str | None] = set()
        self._trajectories: list[Any] | None = [None] * episodes if job.trajectories else None

    def add(self, episode: int, played: Played) -> None:
        self._columns[:, episode] = (
            *(played.discounted, played.undiscounted, *played.problem_returns),
            *(sum(played.decision_seconds), played.seconds),
            *(played.steps, played.terminated, sum(played.simulations), played.deprivations),
            *(played.horizon, len(self._seconds)),
        )
        self._seconds.extend(played.decision_seconds)
        self._simulations.extend(played.simulations)
        self._tasks.add(played.task)
        if self._trajectories is not None:
            self._trajectories[episode] = played.trajectory

    def evaluation(self) -> Evaluation:
        job, model = self._job, self._model
        returns, undiscounted, own, own_undiscounted, deciding, seconds = self._columns[:6]
        counts = self._columns[6:].astype(np.int64)
        steps, terminated, simulations, deprivations, horizons, first_decisions = counts
        task = next(iter(self._tasks)) if len(self._tasks) == 1 else None
        origin = Origin(
            problem=model.name,
            problem_code=None if task else self._code,
            n_agents=model.n_agents,
            discount=model.discount,
            horizon=int(horizons.min()),
            planner=job.planner if isinstance(job.planner, str) else None,
            options={name: _as_data(value) for name, value in job.options.items()},
            seed=self._seed,
            episode_seconds=seconds,
            first_decisions=first_decisions,
            decision_seconds=np.array(self._seconds),
            decision_simulations=np.array(self._simulations),
        )
        return Evaluation(
            seeds=(job.first_seed + np.arange(len(returns))) % single.SEED_RANGE,
            returns=returns,
            undiscounted_returns=undiscounted,
            steps=steps,
            terminated=terminated.astype(bool),
            seconds=deciding,
            simulations=simulations,
            deprivations=deprivations,
            problem_returns=own,
            undiscounted_problem_returns=own_undiscounted,
            task=task,
            trajectories=self._trajectories,
            _origin=origin,
        )


def _problem_code(env: Any, first_model: Model) -> str:
    draws_problems = callable(env) and as_model(env) is None and not hasattr(env, "unwrapped")
    return code_fingerprint([env, first_model] if draws_problems else first_model)


def _as_data(option: Any) -> Any:
    """As JSON holds it. An object counts by its type, as a trained network differs by seed."""
    try:
        text = json.dumps(option, allow_nan=False, default=lambda number: number.item())
    except (TypeError, ValueError, AttributeError, RuntimeError):
        rules = as_model(getattr(option, "model", option))
        return f"<{type(option).__name__}>" if rules is None else code_fingerprint(rules)[:12]
    return json.loads(text)
