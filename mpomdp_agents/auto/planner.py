"""The planners `auto` and `auto-guide`."""

import dataclasses
from typing import Any

from mpomdp_agents.auto.candidates import Candidate, Preparation
from mpomdp_agents.auto.search.building import auto_settings, describe_search
from mpomdp_agents.auto.search.candidate import Search
from mpomdp_agents.policies.base import Policy
from mpomdp_agents.policies.planning import PlanningPolicy
from mpomdp_envs.model import Model

_ASK_FOR_A_SEARCH = {"depth", "particles"}  # No made guide could heed them.


def build_auto(model: Model, max_cycles: int, seed: int | None, given: dict[str, Any]) -> Policy:
    given = {name: value for name, value in given.items() if value is not None}
    settings = auto_settings(model, max_cycles, given)
    if (asked := sorted(given.keys() & _ASK_FOR_A_SEARCH)) and "prepare" not in given:
        prepared = _untested(f"A search was asked for, by giving {asked[0]} without prepare")
    elif settings.use_guide and settings.prepare > 0:
        from mpomdp_agents.auto.guided import check_guide

        prepared = check_guide(model, max_cycles)
    else:
        prepared = _prepared(model, max_cycles, given)
    chosen = prepared.chosen
    policy = chosen.policy(prepared.model_for(chosen, model), max_cycles, seed, given)
    return explained(policy, chosen, prepared, not settings.use_guide or settings.prepare == 0)


def build_auto_guide(
    model: Model, max_cycles: int, seed: int | None, given: dict[str, Any]
) -> Policy:
    given = {name: value for name, value in given.items() if value is not None}
    prepared = _prepared(model, max_cycles, given)
    if (guide := prepared.guide) is None:
        raise ValueError("\n".join([f"auto made no guide for {model.name}.", *prepared.reasons]))
    policy = guide.alone(prepared.model_for(guide, model), max_cycles, seed)
    if guide.name != prepared.chosen.name:
        note = f"It is the best guide that auto made. auto itself chose '{prepared.chosen.label}':"
        prepared = prepared._replace(reasons=(note, *prepared.reasons), doubt=None)
    return explained(policy, guide, prepared, heeds_prepare=True)


def _prepared(model: Model, max_cycles: int, given: dict[str, Any]) -> Preparation:
    """What an option switches off is as if it were not declared."""
    settings = auto_settings(model, max_cycles, given)
    if settings.prepare == 0:
        return _untested("Preparing is switched off")
    # These are slow to import, and a model with a guide never needs them.
    from mpomdp_agents.auto.store import prepared_once

    unused: dict[str, Any] = {"guide": None} if model.guide else {}
    if given.get("block_filter") is False:
        unused["state_blocks"] = None
    model = dataclasses.replace(model, **unused) if unused else model
    uses_terms = given.get("local_credit") is not False
    effort, seed = settings.prepare, settings.training_seed
    return prepared_once(model, max_cycles, effort, uses_terms, seed, threads=settings.threads)


def _untested(reason: str) -> Preparation:
    return Preparation(Search(), None, (f"Why: {reason}, so no contest was held.",))


def explained(
    policy: Policy, chosen: Candidate, prepared: Preparation, heeds_prepare: bool
) -> Policy:
    first = f"Method: {chosen.name}."
    if isinstance(policy, PlanningPolicy):
        depth = policy._settings.depth
        method = chosen.name + ", with a search" * (not isinstance(chosen, Search))
        first = f"Method: {method}, by {describe_search(policy)}. Its depth is {depth}."
    doubt = prepared.doubt and (
        f"auto's policy for {policy.model.name} may be poor. {prepared.doubt} "
        "The policy's explanation has the evidence."
    )
    explanation = "\n".join([first, *prepared.reasons])
    policy._chosen_by_auto(chosen.name, explanation, heeds_prepare, doubt)
    return policy
