"""Which method, filter and budget `auto` uses for a model."""

import dataclasses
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
from mpomdp_agents.policy import Policy
from mpomdp_agents.search.history_tree import HistoryTree
from mpomdp_agents.settings import declares, resolve
from mpomdp_agents.tree_policy import JOINT, Recipe, TreePolicy
from mpomdp_envs.model import Model

_MAX_TREE_ACTIONS = 64  # With more joint actions a tree stays too shallow to beat rollouts.
# The default budget is a count, so that a seed fixes the result. It is derived from an amount of
# work, in which a step costs one unit for each number that it touches.
_WORK = 40_000_000
_STEP_OVERHEAD = 60
_PYTHON_STEP = 6000
_TREE_STEP = 60
_MIN_SIMULATIONS = 1000
_DEPTH, _GUIDED_DEPTH = 20, 60  # At least; a guide stays informative for longer.
_FILTER_SHARE = 0.02
_PARTICLE_RANGE = (1000, 5000)


def build_auto(model: Model, max_cycles: int, seed: int | None, given: dict[str, Any]) -> Policy:
    options = {name: declares(model, name) for name in ("local_credit", "use_guide")}
    options["block_filter"] = declares(model, "block_filter") and model.likelihood is not None
    given = {name: value for name, value in given.items() if value is not None}
    settings = resolve(model, max_cycles, {**options, "on_deprivation": "rebuild", **given})
    runtime, everyone = model.bind(), tuple(range(model.n_agents))
    scopes = term_scopes(model) if settings.local_credit else None
    uses_tree = (
        not (scopes or settings.use_guide or model.rollout)
        and table_size(everyone, model.n_actions) <= _MAX_TREE_ACTIONS
    )

    step_cost = _STEP_OVERHEAD + len(model.state_sizes) + model.observation_limits.size
    step_cost += _PYTHON_STEP * runtime.holds_states + _TREE_STEP * uses_tree
    chosen: dict[str, Any] = {"local_credit": scopes is not None}
    if "particles" not in given:
        fewest, most = _PARTICLE_RANGE
        chosen["particles"] = min(max(int(_FILTER_SHARE * _WORK / step_cost), fewest), most)
    if model.guide and settings.use_guide:
        step_cost += model.guide.memory_size
    if "depth" not in given:
        least = _GUIDED_DEPTH if settings.use_guide else _DEPTH
        chosen["depth"] = min(max_cycles, max(settings.depth, least))
    if "simulations" not in given and "time_limit" not in given:
        affordable = _WORK // (step_cost * chosen.get("depth", settings.depth))
        chosen["simulations"] = max(affordable, _MIN_SIMULATIONS)
    settings = dataclasses.replace(settings, **chosen)

    kind: type[ParticleFilter] = RejectionFilter if model.likelihood is None else WeightedFilter
    if uses_tree:
        return TreePolicy(Recipe(HistoryTree, JOINT, kind), model, max_cycles, seed, settings)
    kind = BlockFilter if settings.block_filter else kind
    particles = kind(runtime, (everyone,), settings.particles, settings.resample_threshold)
    if scopes is None:
        return InTurnPolicy(particles, max_cycles, seed, settings)
    return ByTermsPolicy(scopes, particles, max_cycles, seed, settings)
