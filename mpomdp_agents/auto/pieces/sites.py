"""For agents that choose between sites: solve the pairs, and pick a way to match them."""

import copy
import dataclasses
from typing import Any

import numpy as np

from mpomdp_agents.auto.effort import Effort, UnfitError
from mpomdp_agents.auto.methods import MadeGuide
from mpomdp_agents.auto.online import Tuning, build_search
from mpomdp_agents.auto.pieces import site_guide
from mpomdp_agents.auto.pieces.merging import merge_pairs
from mpomdp_agents.auto.pieces.pairs import measure_pairs
from mpomdp_agents.auto.pieces.site_guide import Assignment
from mpomdp_agents.auto.pieces.solving import MAX_HORIZON, solve_everywhere
from mpomdp_agents.auto.pieces.structure import Sites
from mpomdp_agents.auto.pieces.survey import Survey
from mpomdp_agents.auto.trial import Entrant, hold_trial
from mpomdp_agents.policies.base import Policy
from mpomdp_agents.policies.baselines import GuidePolicy
from mpomdp_envs.model import Guide, Model
from mpomdp_envs.runtime import Runtime

# The ways of matching that are tried, as fields of `Assignment`: first these, then the variants.
_RULES = ({"urgency": 1, "worth": 0.05}, {"urgency": 0, "worth": 1})
_VARIANTS = (
    {"urgency": 1, "worth": 0},
    *({"urgency": 0, "worth": 1, "scouts": False, "regard": regard} for regard in (0, 0.15, 0.4)),
)
_HASTES = (1.0, 0.9, 0.75)  # times the model's discount


class _Shared(Guide):
    """Its tables are large, and never change."""

    def __deepcopy__(self, memo: dict[int, Any]) -> "_Shared":
        return self


@dataclasses.dataclass(frozen=True)
class Matching(MadeGuide):
    name = "sites"
    assignment: Assignment

    def alone(self, model: Model, max_cycles: int, seed: int | None) -> Policy:
        return GuidePolicy(self._guided(model), max_cycles, seed)

    def policy(
        self, model: Model, max_cycles: int, seed: int | None, given: dict[str, Any]
    ) -> Policy:
        tuning = Tuning(guide_work=int(self._guide_work() / 3))
        options = given | {"use_guide": True, "local_credit": False}
        return build_search(self._guided(model), max_cycles, seed, options, tuning)

    def decision_cost(self) -> float:
        return self._guide_work()

    def _guide_work(self) -> float:
        guide = self.assignment
        (n_agents, n_actions), (n_sites, n_hidden) = guide.observed.shape, guide.priors.shape
        n_plans = len(guide.plans.vectors) / guide.plans.first.size
        actions = guide.plans.moves.allowed.sum(axis=1).mean()
        lookups = 1 + 2 * (guide.urgency > 0) + 0.7 * (actions + n_actions / 8) * (guide.regard > 0)
        return float(n_agents * n_sites * lookups * (25 + n_plans * n_hidden) + guide.drift.size)

    def _guided(self, model: Model) -> Model:
        guide = _Shared(
            memory_size=site_guide.memory_size(self.assignment),
            start=site_guide.start,
            act=site_guide.act,
            update=site_guide.update,
            params=self.assignment,
        )
        return dataclasses.replace(model, guide=guide)


def make_site_guide(
    runtime: Runtime,
    max_cycles: int,
    sites: Sites,
    found: Survey,
    effort: Effort,
    random: np.random.Generator,
) -> Matching:
    """A pair's plans know nothing of what else the agent could do with its time. A stronger
    discount stands in for that, and the simulator shows whether it helps."""
    model, horizon = runtime.model, min(max_cycles, MAX_HORIZON)
    pairs = measure_pairs(runtime, sites, found, max_cycles, effort.share(0.3), random)
    solving, merged = effort.share(0.65), list[Assignment]()
    for done, haste in enumerate(_HASTES):
        share = solving.share(1 / (len(_HASTES) - done) if done else 0.5)
        try:
            solved = [
                solve_everywhere(
                    pair.local,
                    pair.rewards,
                    horizon,
                    model.discount * haste,
                    share.share(1 / (len(pairs) - at)),
                    random,
                )
                for at, pair in enumerate(pairs)
            ]
        except UnfitError:
            if not merged:
                raise
            break
        merged.append(merge_pairs(model, max_cycles, sites, pairs, solved))

    def best_of(ways: list[Matching], share: float) -> Matching:
        entrants = [Entrant(way.alone(model, max_cycles, 0), way.decision_cost()) for way in ways]
        return ways[hold_trial(runtime, entrants, effort.share(share), random).winner]

    first = best_of(
        [_changed(each, scouts=True, **rule) for each in merged for rule in _RULES], 0.5
    )
    return best_of([first, *(_changed(first.assignment, **each) for each in _VARIANTS)], 1)


def _changed(assignment: Assignment, **fields: float) -> Matching:
    changed = copy.copy(assignment)
    for name, value in fields.items():
        setattr(changed, name, value)
    return Matching(changed)
