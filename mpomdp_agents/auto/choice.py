"""Which method, filter and budget `auto` uses for a model."""

import dataclasses
import math
from typing import Any

from mpomdp_agents.auto.by_terms import ByTermsPolicy
from mpomdp_agents.auto.in_turn import InTurnPolicy
from mpomdp_agents.auto.term_tables import term_scopes
from mpomdp_agents.beliefs.filters import (
    BlockFilter,
    ParticleFilter,
    RejectionFilter,
    WeightedFilter,
)
from mpomdp_agents.coordination.scopes import table_size
from mpomdp_agents.policies.base import Policy
from mpomdp_agents.search.history_tree import HistoryTree
from mpomdp_agents.search.policy import JOINT, Recipe, TreePolicy
from mpomdp_agents.settings import Settings, declares, resolve
from mpomdp_envs.model import Model
from mpomdp_envs.runtime.work import step_work

_MAX_TREE_ACTIONS = 64  # With more joint actions a tree stays too shallow to beat rollouts.
_MAX_REJECTED_OBSERVATIONS = 4096  # With more joint observations one rejection filter runs empty.
_DEPTH, _GUIDED_DEPTH = 20, 60  # At least. A guide stays informative for longer.
# The default budget is a count, so that a seed fixes the result. It comes from an amount of work.
_WORK = 40_000_000
_TREE_WORK = 60  # for each step
_MIN_SIMULATIONS = 1000
_FILTER_SHARE = 0.02
_MIN_PARTICLES, _MAX_PARTICLES = 1000, 5000


def build_auto(model: Model, max_cycles: int, seed: int | None, given: dict[str, Any]) -> Policy:
    given = {name: value for name, value in given.items() if value is not None}
    options: dict[str, Any] = {
        "local_credit": declares(model, "local_credit"),
        "use_guide": declares(model, "use_guide"),
        "block_filter": declares(model, "block_filter") and model.likelihood is not None,
        "on_deprivation": "rebuild",
    }
    settings = resolve(model, max_cycles, options | given)
    runtime, everyone = model.bind(), tuple(range(model.n_agents))
    scopes = term_scopes(model) if settings.local_credit else None
    has_base_policy = settings.use_guide or model.rollout is not None
    is_small = table_size(everyone, model.n_actions) <= _MAX_TREE_ACTIONS
    uses_tree = is_small and not has_base_policy and scopes is None
    work = step_work(runtime) + _TREE_WORK * uses_tree
    settings = _with_budget(settings, model, max_cycles, work, given)
    settings = dataclasses.replace(settings, local_credit=scopes is not None)

    kind: type[ParticleFilter] = RejectionFilter if model.likelihood is None else WeightedFilter
    if uses_tree:
        return TreePolicy(Recipe(HistoryTree, JOINT, kind), model, max_cycles, seed, settings)
    n_observations = math.prod(int(size) for sizes in model.observation_sizes for size in sizes)
    is_ensemble = kind is RejectionFilter and n_observations > _MAX_REJECTED_OBSERVATIONS
    particles = (BlockFilter if settings.block_filter else kind)(
        runtime,
        settings.graph if is_ensemble else (everyone,),
        settings.particles,
        settings.resample_threshold,
    )
    if scopes is None:
        return InTurnPolicy(particles, max_cycles, seed, settings)
    return ByTermsPolicy(scopes, particles, max_cycles, seed, settings)


def _with_budget(
    settings: Settings, model: Model, max_cycles: int, work: int, given: dict[str, Any]
) -> Settings:
    """Choose the sizes that were not given, from the `work` of one step."""
    chosen: dict[str, Any] = {}
    if "particles" not in given:
        affordable = int(_FILTER_SHARE * _WORK / work)
        chosen["particles"] = min(max(affordable, _MIN_PARTICLES), _MAX_PARTICLES)
    if "depth" not in given:
        least = _GUIDED_DEPTH if settings.use_guide else _DEPTH
        chosen["depth"] = min(max_cycles, max(settings.depth, least))
    if "simulations" not in given and "time_limit" not in given:
        work += model.guide.memory_size if model.guide and settings.use_guide else 0
        affordable = _WORK // (work * chosen.get("depth", settings.depth))
        chosen["simulations"] = max(affordable, _MIN_SIMULATIONS)
    return dataclasses.replace(settings, **chosen)
