"""From a name or a model to an environment, directly or through the libraries' registries."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any

import gymnasium
import pettingzoo

from mpomdp_envs.model import Model
from mpomdp_envs.problems.capture_target import capture_target_model
from mpomdp_envs.problems.ffg import ffg_model
from mpomdp_envs.problems.mars import mars_model
from mpomdp_envs.python_model import PythonModel
from mpomdp_envs.python_model.runtime import adapt
from mpomdp_envs.validation import check_choice, check_options
from mpomdp_envs.views.aec import AECView
from mpomdp_envs.views.parallel import ParallelView
from mpomdp_envs.views.team import TeamView
from mpomdp_envs.views.vector import VectorView

PROBLEMS: dict[str, Callable[..., Model]] = {
    "FFG": ffg_model,
    "MARS": mars_model,
    "CaptureTarget": capture_target_model,
}
_EPISODE_OPTIONS = ("max_cycles", "discount")


def as_model(problem: Any) -> Model | None:
    """The model that `problem` is, or None if it is none."""
    if isinstance(problem, PythonModel):
        return adapt(problem)
    return problem if isinstance(problem, Model) else None


def build_model(problem: Any, options: dict[str, Any], view_options: tuple[str, ...] = ()) -> Model:
    """From a name, a model, or a class or function that makes one from the options.

    `view_options` are only for the error about an unknown option.
    """
    model = as_model(problem)
    if model is None:
        model, options = _call_factory(problem, options, view_options)
    check_options(model.name, options, (*_EPISODE_OPTIONS, *view_options))
    return dataclasses.replace(model, **options) if options else model


def _call_factory(
    problem: Any, options: dict[str, Any], view_options: tuple[str, ...]
) -> tuple[Model, dict[str, Any]]:
    """The model, and those options that its factory does not take."""
    factory = problem if callable(problem) else PROBLEMS[check_choice("problem", problem, PROBLEMS)]
    name = getattr(problem, "__name__", str(problem))
    parameters = inspect.signature(factory).parameters
    if not any(each.kind is each.VAR_KEYWORD for each in parameters.values()):
        check_options(name, options, dict.fromkeys((*parameters, *_EPISODE_OPTIONS, *view_options)))
    rest = {key: options[key] for key in _EPISODE_OPTIONS if key in options.keys() - parameters}
    made = factory(**{key: value for key, value in options.items() if key not in rest})
    model = as_model(made)
    if model is None:
        raise TypeError(f"{name} must make a Model or a PythonModel, not {made!r:.200}")
    return model, rest


def make(
    name: Any, *, render_mode: str | None = None, local_rewards: bool = False, **options: Any
) -> ParallelView:
    """A PettingZoo parallel environment: "FFG", "MARS", "CaptureTarget", or a model of your own."""
    model = build_model(name, options, ("render_mode", "local_rewards"))
    return ParallelView(model, render_mode, local_rewards)


def make_aec(problem: Any, **options: Any) -> AECView:
    return AECView(make(problem, **options))


def make_parallel(problem: Any, **options: Any) -> ParallelView:
    return make(problem, **options)


def make_team(problem: Any, *, render_mode: str | None = None, **options: Any) -> TeamView:
    return TeamView(build_model(problem, options, ("render_mode",)), render_mode)


make_team.metadata = TeamView.metadata  # type: ignore[attr-defined]


def make_vector(
    problem: Any, *, num_envs: int = 1, render_mode: str | None = None, **options: Any
) -> VectorView:
    if render_mode is not None:
        raise ValueError("the native vector environment does not render: vectorization_mode='sync'")
    return VectorView(build_model(problem, options), num_envs)


def register(env_id: str, problem: Any) -> None:
    """Offer a problem to `pettingzoo.make`, `gymnasium.make` and `gymnasium.make_vec`."""
    if as_model(problem) is None and not callable(problem):
        check_choice("problem", problem, PROBLEMS)
    arguments = {"problem": problem}
    pettingzoo.register("parallel", env_id, f"{__name__}:make_parallel", kwargs=arguments)
    pettingzoo.register("aec", env_id, f"{__name__}:make_aec", kwargs=arguments)
    gymnasium.register(
        env_id,
        entry_point=f"{__name__}:make_team",
        vector_entry_point=f"{__name__}:make_vector",
        order_enforce=False,  # The view does it, with the same error as the other views.
        kwargs=arguments,
    )


for _name in PROBLEMS:
    register(f"mpomdp/{_name}-v0", _name)
