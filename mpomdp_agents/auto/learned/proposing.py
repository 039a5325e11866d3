"""The method's row: it trains a guide, and tries whether a search improves on it."""

import dataclasses
from collections.abc import Callable

import numpy as np
import threadpoolctl

from mpomdp_agents.auto.candidates import ENTRANT_SEED, Proposal
from mpomdp_agents.auto.effort import SECOND, Effort, UnfitError
from mpomdp_agents.auto.learned.candidate import Learned
from mpomdp_agents.auto.learned.critic import Appraiser
from mpomdp_agents.auto.learned.design import Design
from mpomdp_agents.auto.learned.sampling import Sample, take_sample
from mpomdp_agents.auto.learned.training import Trainer
from mpomdp_agents.auto.learned.units import Units, one_unit, unit_for_each
from mpomdp_agents.auto.request import Request
from mpomdp_agents.auto.search.candidate import counted
from mpomdp_agents.auto.trial import hold_trial
from mpomdp_envs.runtime import Runtime

_WORK, _PYTHON_WORK = 14 * SECOND, 72 * SECOND  # besides what the other methods leave
_LEAST_WORK = 0.5 * SECOND  # Compiling the learner takes several seconds.
_SAMPLE_SHARE, _TRIAL_SHARE = 0.02, 0.25
_FEWEST_TO_SHARE, _MOST_IN_ONE_UNIT = 6, 32  # agents. In between, both designs are tried.
_MOST_AGENTS = 2000  # Sharing out the credit takes a number for each pair of them.
_FEWEST_SIMULATIONS = 40  # for each other action of each agent. With fewer, a search only errs.
_MARGIN = 0.75  # standard errors. Where rewards are sparse, the critic can mislead a search.

_Divide = Callable[[Request, Sample], list[Units]]


def own_work(runtime: Runtime) -> float:
    return _PYTHON_WORK if runtime.holds_states else _WORK


def propose(request: Request, effort: Effort) -> Proposal:
    if np.isfinite(request.gap):
        raise UnfitError("the model is solved already")
    trial = Effort(_TRIAL_SHARE * effort.left, effort.report)
    guide, appraiser, note = learn(request, effort, _divisions)
    if request.runtime.holds_states:  # Too few of its steps would fit into a decision.
        return Proposal((guide,), note)
    searching = dataclasses.replace(guide, appraiser=appraiser)
    chosen, outcome = _better_of(guide, searching, request, trial)
    return Proposal((chosen,), f"{note} {outcome}".strip())


def learn(request: Request, effort: Effort, divide: _Divide) -> tuple[Learned, Appraiser, str]:
    """The best network for any of the ways to `divide` the team, its critic, and a note."""
    if effort.left < _LEAST_WORK:
        raise UnfitError("there is too little work to train a network")
    if request.model.n_agents > _MOST_AGENTS:
        raise UnfitError(f"the team has more than {_MOST_AGENTS:,} agents")
    runtime, max_cycles, random = request.runtime, request.max_cycles, request.random
    # More threads only slow such small products down, and would change their rounding.
    with threadpoolctl.threadpool_limits(1, "blas"):
        sample = take_sample(runtime, max_cycles, effort.share(_SAMPLE_SHARE), random)
        designs = [Design(runtime, max_cycles, sample, each) for each in divide(request, sample)]
        trainer = Trainer(designs, effort, random)
        best = trainer.train()
    design = best.learner.design
    note = f"It trained on {trainer.steps:,} steps, and kept one network for "
    note += "every agent to share." if design.units.links.n_units > 1 else "the whole team."
    note += " That one had a bonus for exploring." * (best.began.novelty > 0)
    note += " That one began by imitating the guide." * best.began.imitates
    note += " It stopped early, as nothing more was gained." * trainer.stopped_early
    return Learned(best.network, design.acting_cost()), best.appraiser, note


def _better_of(
    guide: Learned, searching: Learned, request: Request, effort: Effort
) -> tuple[Learned, str]:
    model, max_cycles = request.model, request.max_cycles
    search = searching.search(model, max_cycles, ENTRANT_SEED, request.given)
    if search._settings.simulations < _FEWEST_SIMULATIONS * (model.action_limits - 1).sum():
        return guide, ""
    entrants = guide.entrant(model, max_cycles, request.given, 0), counted(search, guide.step_cost)
    verdict = hold_trial(request.runtime, entrants, effort, request.random, _MARGIN)
    if not verdict.episodes(0, 1):
        return guide, ""
    outcome = f"A search on top of it met the network alone: {verdict.describe(1, 0)}."
    if verdict.winner == 0:
        return guide, f"{outcome} So it does not search."
    return searching, f"{outcome} So it searches, though it enters the contest alone."


def _divisions(request: Request, sample: Sample) -> list[Units]:
    model, divisions = request.model, []
    if model.n_agents <= _MOST_IN_ONE_UNIT:
        divisions.append(one_unit(model, sample))
    if model.n_agents >= _FEWEST_TO_SHARE:
        divisions.append(unit_for_each(model, sample, request.uses_terms, request.random))
    return divisions
