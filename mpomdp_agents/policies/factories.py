"""Calling a user's `factory(env, **options)`, whose signature says which options it takes."""

import inspect
from collections.abc import Callable
from typing import Any

from mpomdp_envs.validation import check_seed

Factory = Callable[..., Any]


def own_options(factory: Factory) -> dict[str, inspect.Parameter]:
    """The parameters after the environment that can be given by name."""
    _, *rest = inspect.signature(factory).parameters.values()
    return {p.name: p for p in rest if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)}


def takes_any_option(factory: Factory) -> bool:
    return any(p.kind is p.VAR_KEYWORD for p in inspect.signature(factory).parameters.values())


def check_factory(factory: Any) -> None:
    if hasattr(factory, "predict") and not inspect.isclass(factory):
        raise TypeError(f"give the class {type(factory).__name__}, not an instance of it")
    try:
        inspect.signature(factory).bind_partial("env")
    except (TypeError, ValueError):
        raise TypeError(
            "factory must be a Policy subclass, or a function that takes an environment and "
            f"options and returns a policy, not {factory!r:.200}"
        ) from None


def call_factory(
    name: str, factory: Factory, env: Any, seed: int | None, options: dict[str, Any]
) -> Any:
    """The seed goes to the factory if it names one, and to the policy's `reset` if that does."""
    parameters, seed = own_options(factory), check_seed("seed", seed)
    if "seed" in parameters and (seed is not None or _is_required(parameters["seed"])):
        options = {**options, "seed": seed}
    for option, parameter in parameters.items():
        if _is_required(parameter) and option not in options:
            raise ValueError(f"the planner {name} needs the option {option}")
    policy = factory(env, **options)
    if not callable(policy) and not hasattr(policy, "predict"):
        raise TypeError(f"the factory of {name} must return a policy, not {policy!r:.200}")
    reset = getattr(policy, "reset", None)
    if seed is not None and callable(reset) and "seed" in inspect.signature(reset).parameters:
        reset(seed=seed)
    return policy


def _is_required(parameter: inspect.Parameter) -> bool:
    return parameter.default is parameter.empty
