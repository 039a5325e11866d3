"""The table of planners, and `make`."""

from collections.abc import Callable
from typing import Any, NamedTuple

from mpomdp_agents.baselines import BlindPolicy, GuidePolicy, RandomPolicy
from mpomdp_agents.options import OPTIONS
from mpomdp_agents.policy import Policy
from mpomdp_agents.unwrapping import model_of
from mpomdp_envs.checks import check_choice, check_options
from mpomdp_envs.model import Model


class Planner(NamedTuple):
    summary: str
    build: Callable[..., Policy]  # from the model, max_cycles, the seed and the options


def _baseline(summary: str, policy: Callable[[Model, int, int | None], Policy]) -> Planner:
    return Planner(summary, lambda model, steps, seed, options: policy(model, steps, seed))


PLANNERS = {
    "random": _baseline("uniform over the unmasked actions", RandomPolicy),
    "blind": _baseline("the model's fixed sequence of actions", BlindPolicy),
    "guide": _baseline("the model's guide, without planning", GuidePolicy),
}


def make(name: str, env: Any, **options: Any) -> Policy:
    """A policy for an environment, wrapped or not, or for a model. See docs/planners.md."""
    planner = PLANNERS[check_choice("planner", name, PLANNERS)]
    check_options("planner", options, OPTIONS)
    model, max_cycles = model_of(env)
    return planner.build(model, max_cycles, options.pop("seed", None), options)
