"""The problem that a run was played on, in terms that hold from one version to the next."""

import functools
import json
from collections.abc import Sequence
from typing import Any

from mpomdp_agents.studies.lines import Head
from mpomdp_agents.studies.problems import problem_defaults
from mpomdp_agents.studies.runs import Run
from mpomdp_agents.studies.setups import Setup
from mpomdp_envs.problems import PROBLEMS
from mpomdp_envs.registry import FORM_OPTIONS, build_model
from mpomdp_envs.tasks import TASKS, Task, task_of

_NOT_RULES = (*FORM_OPTIONS, "local_rewards", "render_mode")


def worlds_of(runs: Sequence[Run]) -> list[dict[str, Any]]:
    """An option that a built-in problem gained later has its default in the older lines."""
    named: dict[str, dict[str, None]] = {}
    for run in runs:
        named.setdefault(run.head.settings.problem, {}).update(dict.fromkeys(run.head.settings.env))
    defaults = {
        problem: {k: v for k, v in _plain(problem_defaults(problem)).items() if k in options}
        for problem, options in named.items()
    }
    worlds = []
    for run in runs:
        settings = run.head.settings
        world = {"n_agents": None, **settings.world} | {"n_agents": run.head.n_agents}
        if _is_built_in(settings):
            world |= {k: v for k, v in defaults[settings.problem].items() if k not in world}
            for name in form_of(settings):
                del world[name]
        worlds.append(world)
    return worlds


def form_of(settings: Setup) -> dict[str, Any]:
    """How the observations are shown, which changes no episode and so belongs to the method."""
    return {
        k: settings.env[k] for k in FORM_OPTIONS if k in settings.env and _is_built_in(settings)
    }


def task_in(head: Head) -> Task | None:
    settings = head.settings
    if not _is_built_in(settings):
        return None
    rules = {name: value for name, value in settings.env.items() if name not in _NOT_RULES}
    for numbers in _numbers_of_tasks(settings.problem):  # Building a model takes far longer.
        if all(rules.get(name) in (None, number) for name, number in numbers.items()):
            return _task(settings.problem, json.dumps(rules))
    return None


@functools.cache
def _numbers_of_tasks(problem: str) -> list[dict[str, Any]]:
    tasks = [task for task in TASKS.values() if task.problem == problem]
    filled = [problem_defaults(problem) | dict(task.options) for task in tasks]
    return [{k: v for k, v in each.items() if isinstance(v, int | float)} for each in filled]


@functools.lru_cache(maxsize=256)
def _task(problem: str, rules: str) -> Task | None:
    try:
        return task_of(build_model(problem, json.loads(rules)))
    except (
        ValueError,
        TypeError,
    ):  # An option is drawn for each episode, or is unknown.
        return None


def _is_built_in(settings: Setup) -> bool:
    return settings.problem in PROBLEMS and not (settings.problem_code or settings.file_sha256)


def _plain(options: dict[str, Any]) -> dict[str, Any]:
    return dict(json.loads(json.dumps(options)))
