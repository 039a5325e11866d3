"""Every name that a problem goes by, and its options."""

import inspect
import typing
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from mpomdp_envs.problems import PROBLEMS
from mpomdp_envs.tasks import TASKS, Task
from mpomdp_envs.validation import check_choice

REGISTERED: dict[str, Any] = {}  # by id, what users gave to `register`


class Problem(NamedTuple):
    """What a name stands for: `make(source, **options)` makes it."""

    name: str  # a key of `PROBLEMS`, or the id of a user's problem
    source: Any  # that key, or the user's model, class or function
    options: Mapping[str, Any]  # those that the name fixes, as a task's does
    task: Task | None = None


class Option(NamedTuple):
    default: Any
    kind: Any  # its annotated type
    help: str


def find_problem(name: Any) -> Problem:
    """From a problem's name, a task's, or an id; with or without "mpomdp/" and "-v0", in any case.

    Ids given to `register` count too, in the process that registered them. Any other name raises
    a ValueError that suggests the nearest.
    """
    known = {key: Problem(key, key, {}) for key in PROBLEMS}
    for task in TASKS.values():
        known[task.name] = Problem(task.problem, task.problem, task.options, task)
    ids = {f"mpomdp/{key}-v0": problem for key, problem in known.items()}
    for env_id, given in REGISTERED.items():
        known[env_id] = given if isinstance(given, Problem) else Problem(env_id, given, {})
    if isinstance(name, str):
        if name in known:
            return known[name]
        wanted = name.casefold()
        for key, problem in (ids | known).items():
            if key.casefold() in (wanted, f"{wanted}-v0", f"mpomdp/{wanted}"):
                return problem
    return known[check_choice("problem", name, known)]


def problem_options(factory: str | Callable[..., Any]) -> dict[str, Option]:
    """Of a built-in problem or a user's function. `Annotated[int, "..."]` gives one its help."""
    options = {}
    function = PROBLEMS[factory] if isinstance(factory, str) else factory
    for name, parameter in inspect.signature(function).parameters.items():
        kind, text = parameter.annotation, ""
        if typing.get_origin(kind) is typing.Annotated:
            kind, text = typing.get_args(kind)[:2]
        options[name] = Option(parameter.default, kind, str(text))
    return options


def describe_problems() -> str:
    """The rest of `help(make)`."""
    lines = []
    for name, factory in PROBLEMS.items():
        lines += ["", f"{name}: {(inspect.getdoc(factory) or '').partition(chr(10))[0]}"]
        for key, option in problem_options(name).items():
            lines.append(f"    {f'{key}={option.default!r}':<31}{option.help}")
    lines += ["", "Tasks, each a problem with fixed options:"]
    lines += [f"    {task.name:<31}{task.summary}" for task in TASKS.values()]
    return "\n".join(lines)
