"""A cell: one problem and one planner with all their settings, as plain data."""

import dataclasses
import functools
import hashlib
import importlib
import importlib.metadata
import inspect
import json
import os
import re
import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import mpomdp_envs
from mpomdp_agents import planners
from mpomdp_agents.evaluation.episodes import Planner, Played, compile_ahead, episode_seed, play
from mpomdp_agents.options import OPTIONS
from mpomdp_agents.studies.setups import Setup, canonical
from mpomdp_agents.studies.text import printable, show
from mpomdp_envs.registry import PROBLEMS
from mpomdp_envs.validation import check_choice, check_options

PER_EPISODE = "episode"  # as the value of a seed option, it stands for each episode's own seed
BASELINES = ("random", "blind", "guide")
CELL_OPTIONS = [name for name in OPTIONS if name not in ("seed", "planning_model")]
_REFERENCE = re.compile(r"[^\W\d][\w.]*:[^\W\d][\w.]*")
_warm: set[tuple[Any, ...]] = set()


@dataclasses.dataclass(frozen=True, kw_only=True)
class Cell:
    settings: Setup
    label: str
    episodes: int
    source: str  # the problem's name, its module:function, or its file's absolute path
    folder: str  # where a module of the user's is looked for
    asked: Setup  # with the options that a baseline leaves out, which must still be valid

    def play(self, episode: int) -> tuple[int, Played]:
        """The size of the team, and what happened."""
        self.warm_up()
        seed = episode_seed(self.settings.seed, episode)
        env, planner, options = self.parts(seed)
        return env.model.n_agents, play(env, planner, options, seed)

    def __str__(self) -> str:
        settings, defaults = self.settings, problem_defaults(self.source)
        changed = {
            name: value
            for name, value in settings.env.items()
            if canonical(value) != canonical(defaults.get(name))
        }
        details = ", ".join(f"{k}={show(v)}" for k, v in (changed | settings.method).items())
        return printable(f"{self.label} on {settings.problem}" + f" ({details})" * bool(details))

    def warm_up(self) -> None:
        """Compile or load the code once in each process."""
        kind = (self.source, self.settings.planner, self.settings.options.get("maximizer"))
        if kind not in _warm and not is_reference(self.settings.planner):
            seed = episode_seed(self.settings.seed, 0)
            env, _, options = self.parts(seed)
            compile_ahead(env, self.settings.planner, options, seed)
            _warm.add(kind)

    def parts(self, seed: int) -> tuple[Any, Planner, dict[str, Any]]:
        """The environment, the planner and its options for one episode."""
        settings = self.settings
        options = dict(settings.options)
        if settings.planning_model:
            options["planning_model"] = self.env(seed, settings.planning_model).model
        if is_reference(settings.planner):
            return self.env(seed), import_reference(settings.planner, self.folder), options
        return self.env(seed), settings.planner, options

    def env(self, seed: int, changes: Mapping[str, Any] | None = None) -> Any:
        options = {**self.settings.env, **(changes or {})}
        text = json.dumps(with_episode_seed(options, seed))
        return _cached_env(self.source, text, self.folder, self.settings.file_sha256)

    def check(self) -> None:
        """Raise what every episode would raise."""
        seed = episode_seed(self.settings.seed, 0)
        env, planner, options = dataclasses.replace(self, settings=self.asked).parts(seed)
        if isinstance(planner, str):
            planners.make(planner, env, **options)


def make_cell(
    *,
    problem: str,
    env: Mapping[str, Any],
    planner: str,
    options: Mapping[str, Any],
    planning_model: Mapping[str, Any],
    seed: int,
    episodes: int,
    label: str | None = None,
    folder: str = ".",
) -> Cell:
    """Settings are spelled out here, so that two ways to ask for one experiment are one cell."""
    folder = os.path.abspath(folder)
    source = locate_problem(problem, folder)
    is_file = os.path.isabs(source)
    if not is_reference(planner):
        check_choice("planner", planner, planners.PLANNERS)
        check_options("planner", options, CELL_OPTIONS)
    settings = asked = Setup(
        problem=Path(source).name if is_file else source,
        file_sha256=_file_digest(source) if is_file else None,
        env=json.loads(json.dumps({**problem_defaults(source), **env})),
        planner=planner,
        options={name: value for name, value in options.items() if value is not None},
        planning_model=dict(planning_model),
        seed=seed,
        version=package_version(),
    )
    if planner in BASELINES:  # They do not search, so one run serves every budget.
        settings = dataclasses.replace(asked, options={}, planning_model={})
    return Cell(
        settings=settings,
        asked=asked,
        label=label or planner,
        episodes=episodes,
        source=source,
        folder=folder,
    )


def package_version() -> str:
    return mpomdp_envs.__version__


def problem_defaults(name: str) -> dict[str, Any]:
    if name not in PROBLEMS:
        return {}
    parameters = inspect.signature(PROBLEMS[name]).parameters
    return {option: parameter.default for option, parameter in parameters.items()}


def with_episode_seed(options: Mapping[str, Any], seed: int) -> dict[str, Any]:
    return {
        name: seed if name.endswith("seed") and value == PER_EPISODE else value
        for name, value in options.items()
    }


def is_reference(text: str) -> bool:
    return _REFERENCE.fullmatch(text) is not None


def locate_problem(problem: str, folder: str) -> str:
    if problem in PROBLEMS or is_reference(problem):
        return problem
    path = Path(folder, os.path.expanduser(problem))
    if path.is_file():
        return os.path.abspath(path)
    if path.suffix or os.sep in problem:
        raise ValueError(f"there is no model file {problem!r}")
    return check_choice("problem", problem, PROBLEMS)


def import_reference(reference: str, folder: str) -> Callable[..., Any]:
    """The function that "module:function" names. The module may lie in `folder`."""
    if not is_reference(reference):
        raise ValueError(f"expected module:function, not {reference!r}")
    module, _, name = reference.partition(":")
    if (folder := os.path.abspath(folder)) not in sys.path:
        sys.path.insert(0, folder)
    try:
        found: Any = functools.reduce(getattr, name.split("."), importlib.import_module(module))
    except Exception as error:
        raise ValueError(f"cannot import {reference}: {type(error).__name__}: {error}") from error
    if not callable(found):
        raise ValueError(f"{reference} must be a function, not {found!r:.100}")
    return found


def build_env(source: str, options: Mapping[str, Any], folder: str = ".") -> Any:
    """From what `locate_problem` returned."""
    if source in PROBLEMS:
        return mpomdp_envs.make(source, **options)
    if not is_reference(source):
        return mpomdp_envs.load(source, **options)
    return mpomdp_envs.make(import_reference(source, folder), **options)


@functools.lru_cache(maxsize=64)
def _cached_env(source: str, options: str, folder: str, digest: str | None) -> Any:
    """Episodes play on copies, so this one is never stepped."""
    if digest is not None and _file_digest(source) != digest:
        raise ValueError(f"{source} has changed since the run began")
    return build_env(source, json.loads(options), folder)


def _file_digest(path: str) -> str:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
