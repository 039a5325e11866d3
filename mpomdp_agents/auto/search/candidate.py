"""The search as a candidate."""

import dataclasses
from typing import Any

import numpy as np

from mpomdp_agents.auto.candidates import ENTRANT_SEED, Candidate
from mpomdp_agents.auto.effort import step_cost
from mpomdp_agents.auto.search.building import Tuning, build_search
from mpomdp_agents.auto.trial import Entrant
from mpomdp_agents.policies.planning import PlanningPolicy
from mpomdp_envs.model import SEVERAL, Model

# The work of a decision, as measured. A simulated step needs none of `step_cost`'s tallying.
_SIMULATED_SHARE, _WORK_PER_RACE, _WORK_PER_TERM = 0.7, 400_000, 20
# For each agent whose observation can tie blocks, and for each particle in that. A small team's are
# left out, so that its contest keeps its episodes.
_WORK_PER_TIE, _TIE_WORK, _FREE_TIES = 300_000, 400, 16
# However short the allowance. With less, a search says little about the full one.
_FEWEST_SIMULATIONS, _FEWEST_PARTICLES, _ENOUGH_PARTICLES = 60, 200, 1000


@dataclasses.dataclass(frozen=True)
class Search(Candidate):
    name = "search"
    tuning: Tuning = dataclasses.field(default_factory=Tuning)

    @property
    def label(self) -> str:
        if self.tuning.constant:
            return "search on the constant action"
        if self.tuning.tree is not None:
            return f"search {'with' if self.tuning.tree else 'without'} a tree"
        return f"search to depth {self.tuning.depth}" if self.tuning.depth else "search"

    @property
    def simulates(self) -> bool:
        return True

    def policy(
        self, model: Model, max_cycles: int, seed: int | None, given: dict[str, Any]
    ) -> PlanningPolicy:
        return build_search(model, max_cycles, seed, given, self.tuning)

    def entrant(
        self, model: Model, max_cycles: int, given: dict[str, Any], allowance: float
    ) -> Entrant:
        full = self._counted(model, max_cycles, given)
        settings = full.policy._settings  # type: ignore[attr-defined]
        searching = settings.simulations * settings.depth * full.simulation_cost
        share = min(allowance / (searching + full.decision_cost), 1)
        if share == 1 or settings.simulations <= _FEWEST_SIMULATIONS:
            return full
        enough = np.clip(
            allowance / 2 / step_cost(model.bind()), _FEWEST_PARTICLES, _ENOUGH_PARTICLES
        )
        simulations = max(int(share * settings.simulations), _FEWEST_SIMULATIONS)
        particles = int(max(share * settings.particles, enough))
        brief = {"simulations": simulations, "particles": particles}
        entrant = self._counted(model, max_cycles, given | brief)
        return entrant._replace(share=simulations / settings.simulations)

    def _counted(self, model: Model, max_cycles: int, given: dict[str, Any]) -> Entrant:
        return counted(self.policy(model, max_cycles, ENTRANT_SEED, given), self.tuning.guide_cost)


def counted(policy: PlanningPolicy, guide_cost: float = 0.0) -> Entrant:
    """With the work that its decisions take."""
    model, settings, step = policy.model, policy._settings, step_cost(policy._runtime)
    races = 1 if settings.local_credit else model.n_agents
    tallying = _WORK_PER_TERM * len(model.reward_terms) / settings.depth
    deciding = _WORK_PER_RACE * (1 + races) + settings.particles * step
    if settings.block_filter:
        n_tying = int((model.observed_block == SEVERAL).any(axis=1).sum())
        deciding += max(n_tying - _FREE_TIES, 0) * (_WORK_PER_TIE + _TIE_WORK * settings.particles)
    return Entrant(policy, deciding, _SIMULATED_SHARE * step + tallying + guide_cost)
