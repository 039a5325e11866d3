"""The table of planners, and `make`."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

from mpomdp_agents.adapters.unwrapping import model_of
from mpomdp_agents.auto.choice import build_auto
from mpomdp_agents.beliefs.belief import DeprivationWarning
from mpomdp_agents.beliefs.filters import ParticleFilter, RejectionFilter, WeightedFilter
from mpomdp_agents.options import OPTIONS
from mpomdp_agents.policies.base import Policy
from mpomdp_agents.policies.baselines import BlindPolicy, GuidePolicy, RandomPolicy
from mpomdp_agents.policies.planning import PlanningPolicy
from mpomdp_agents.search.belief_tree import BeliefTree
from mpomdp_agents.search.history_tree import HistoryTree
from mpomdp_agents.search.policy import (
    FACTORED_STATISTICS,
    FACTORED_TREES,
    JOINT,
    Recipe,
    TreePolicy,
)
from mpomdp_agents.search.pomcpow import WideningTree
from mpomdp_agents.search.tree import Tree
from mpomdp_agents.settings import resolve
from mpomdp_envs.compiled import Rng
from mpomdp_envs.model import Model
from mpomdp_envs.validation import check_choice, check_options

Options = dict[str, Any]
_WORDS = {
    HistoryTree: "histories",
    BeliefTree: "particle beliefs",
    WideningTree: "weighted histories",
    RejectionFilter: "rejection",
    WeightedFilter: "weighted",
}


class Planner(NamedTuple):
    summary: str
    build: Callable[[Model, int, int | None, Options], Policy]  # model, max_cycles, seed, options


def _build_tree(
    recipe: Recipe, model: Model, steps: int, seed: int | None, options: Options
) -> Policy:
    return TreePolicy(recipe, model, steps, seed, resolve(model, steps, options))


def _tree(tree: type[Tree], statistics: str, particles: type[ParticleFilter]) -> Planner:
    actions = "joint actions" if statistics == JOINT else statistics
    filters = "filter per factor" if statistics == FACTORED_TREES else "filter"
    summary = f"{_WORDS[tree]}, {actions}, {_WORDS[particles]} {filters}"
    return Planner(summary, functools.partial(_build_tree, Recipe(tree, statistics, particles)))


def _baseline(summary: str, policy: Callable[[Model, int, int | None], Policy]) -> Planner:
    def build(model: Model, steps: int, seed: int | None, options: Options) -> Policy:
        if options:  # They have no effect here, but a mistake in them is still a mistake.
            resolve(model, steps, options)
        return policy(model, steps, seed)

    return Planner(summary, build)


def _build_offline(model: Model, steps: int, seed: int | None, options: Options) -> Policy:
    from mpomdp_agents.offline.policy import OfflinePolicy  # It needs SciPy, which is slow to load.

    resolve(model, steps, options)
    return OfflinePolicy(model, steps, seed, options)


PLANNERS = {
    "auto": Planner("the default: picks its method from what the model declares", build_auto),
    "pomcp": _tree(HistoryTree, JOINT, RejectionFilter),
    "fs-pomcp": _tree(HistoryTree, FACTORED_STATISTICS, RejectionFilter),
    "ft-pomcp": _tree(HistoryTree, FACTORED_TREES, RejectionFilter),
    "w-pomcp": _tree(HistoryTree, JOINT, WeightedFilter),
    "fs-w-pomcp": _tree(HistoryTree, FACTORED_STATISTICS, WeightedFilter),
    "ft-w-pomcp": _tree(HistoryTree, FACTORED_TREES, WeightedFilter),
    "sparse-pft": _tree(BeliefTree, JOINT, WeightedFilter),
    "fs-pft": _tree(BeliefTree, FACTORED_STATISTICS, WeightedFilter),
    "ft-pft": _tree(BeliefTree, FACTORED_TREES, WeightedFilter),
    "pomcpow": _tree(WideningTree, JOINT, WeightedFilter),
    "offline": Planner("the policy that solve finds, for small problems", _build_offline),
    "guide": _baseline("the model's guide, without planning", GuidePolicy),
    "blind": _baseline("the model's fixed sequence of actions", BlindPolicy),
    "random": _baseline("uniform over the unmasked actions", RandomPolicy),
}


def make(name: str, env: Any, **options: Any) -> Policy:
    """A policy for an environment, wrapped or not, or for a model. See docs/planners.md."""
    planner = PLANNERS[check_choice("planner", name, PLANNERS)]
    check_options("planner", options, OPTIONS)
    model, max_cycles = model_of(env)
    planning_model = options.pop("planning_model", None)
    if planning_model is not None:
        model = _with_same_spaces(model_of(planning_model)[0], model)
    policy = planner.build(model, max_cycles, options.pop("seed", None), options)
    if options.get("time_limit") and isinstance(policy, PlanningPolicy):
        small = {"time_limit": None, "simulations": 40, "particles": 100}
        _rehearse(planner.build(model, max_cycles, 0, options | small))
    return policy


def _rehearse(policy: Policy) -> None:
    """Load or compile the machine code now, or that would use up the first decisions' time."""
    runtime, rng = policy.model.bind(), Rng()
    states = runtime.sample_starts(1, rng)
    actions = policy._act(runtime.observe_starts(states)[0], None)
    step = runtime.step(states, actions[None], rng)
    if policy.max_cycles > 1 and not step.terminated[0]:
        with warnings.catch_warnings(action="ignore", category=DeprivationWarning):
            policy._act(step.observations[0], None)


def _with_same_spaces(planning_model: Model, model: Model) -> Model:
    for field, limits in (("actions", "action_limits"), ("observations", "observation_limits")):
        planned, real = (getattr(each, limits).tolist() for each in (planning_model, model))
        if planned != real:
            raise ValueError(
                f"planning_model must have the environment's {field}: "
                f"its sizes are {planned!s:.100}, not {real!s:.100}"
            )
    return planning_model
