"""The candidates in which no agent hears another, and their contest."""

import dataclasses
from typing import Any

from mpomdp_agents.auto import explaining
from mpomdp_agents.auto.candidates import MadeGuide, Preparation
from mpomdp_agents.auto.effort import Effort, UnfitError
from mpomdp_agents.auto.learned.proposing import learn
from mpomdp_agents.auto.learned.sampling import Sample
from mpomdp_agents.auto.learned.units import Units, on_their_own
from mpomdp_agents.auto.planner import explained
from mpomdp_agents.auto.preparing import compare
from mpomdp_agents.auto.request import Request
from mpomdp_agents.auto.store import Preparer, prepared_once
from mpomdp_agents.decentralized.imagining import Imagining, imagine
from mpomdp_agents.decentralized.policy import DecentralizedPolicy
from mpomdp_agents.decentralized.table import Tabled
from mpomdp_agents.decentralized.table_training import PACES, train_tables
from mpomdp_agents.open_loop.planner import FixedSequence, find_sequence
from mpomdp_agents.policies.base import Policy
from mpomdp_agents.settings import resolve
from mpomdp_envs.compiled.rng import own_generator
from mpomdp_envs.model import Model

_CONTEST_SHARE = 0.15  # on top of the work
_LEARNING_SHARE = 0.6  # likewise, besides the extra work
_TABLES_SHARE, _IMAGINING_SHARE = 0.95, 0.6  # likewise. The second is for its dear episodes.
_ADVICE = "To do better, write a guide for it to imitate, or raise prepare=."
_UNLIMITED = "Agents that act alone may together pass a capacity. The model's step then decides."


def build_decentralized(
    model: Model, max_cycles: int, seed: int | None, options: dict[str, Any]
) -> Policy:
    settings = resolve(model, max_cycles, options)
    if settings.prepare == 0:
        raise ValueError("a decentralized policy is made by preparing, so prepare must be above 0")
    unused: dict[str, Any] = {"capacities": ()} if model.capacities else {}
    if options.get("use_guide") is False:
        unused["guide"] = None
    own = dataclasses.replace(model, **unused) if unused else model
    job = max_cycles, settings.prepare, options.get("local_credit") is not False
    preparer = Preparer("auto", _prepare, learns=True)
    prepared = prepared_once(own, *job, settings.training_seed, preparer, settings.threads)
    if model.capacities:
        prepared = prepared._replace(reasons=(*prepared.reasons, "", _UNLIMITED))
    policy = DecentralizedPolicy(model, prepared.chosen.policy(own, max_cycles, seed, {}))
    return explained(policy, prepared.chosen, prepared, heeds_prepare=True)


def _prepare(
    model: Model, max_cycles: int, effort: Effort, uses_terms: bool, seed: int, extra: float
) -> Preparation:
    request = Request(model, max_cycles, uses_terms, own_generator(seed))
    contest = Effort(_CONTEST_SHARE * effort.left, effort.report)
    learning = Effort(_LEARNING_SHARE * effort.left + extra, effort.report)
    tabling = Effort(_TABLES_SHARE * effort.left, effort.report)
    contest.left += _IMAGINING_SHARE * effort.left * (model.guide is not None)
    # With all of the work, it is the very sequence that the planner `open-loop` plays.
    sequence = find_sequence(model, max_cycles, effort, uses_terms, seed).guide
    assert isinstance(sequence, FixedSequence)
    candidates: list[MadeGuide] = [sequence]
    notes = {"open-loop": "It searched for the best fixed sequence of actions."}
    try:
        network, _, notes["learned"] = learn(request, learning, _apart)
        candidates.insert(0, network)
    except UnfitError as error:
        notes["learned"] = f"No candidate: {error}."
    name = Tabled.name if model.guide is None else Imagining.name
    try:
        candidates[-1:-1], notes[name] = _without_network(request, sequence, tabling)
    except UnfitError as error:
        notes[name] = f"No candidate: {error}."
    standings = compare(request, candidates, contest)
    if standings.winner is None:
        chosen, why = candidates[0], explaining.why_the_default(standings)
    else:
        chosen = candidates[standings.candidates.index(standings.winner)]
        why = explaining.why_it_won(standings, standings.winner)
    doubt = explaining.shortfall(standings)
    doubt = doubt and f"{doubt} {_ADVICE}"
    reasons = explaining.explanation(f"Each agent acts alone. {why}", notes, standings, doubt)
    return Preparation(chosen, chosen, reasons, doubt=doubt)


def _without_network(
    request: Request, sequence: FixedSequence, effort: Effort
) -> tuple[list[MadeGuide], str]:
    runtime, random = request.runtime, request.random
    if request.model.guide is not None:
        made = imagine(runtime, random)
        return [made], f"Each agent follows the guide in {made.particles} imagined teams."
    trained: list[MadeGuide] = []
    for pace in PACES:
        own = effort.share(1 / (len(PACES) - len(trained)))
        tables = train_tables(runtime, request.max_cycles, sequence.actions, pace, own, random)
        trained.append(Tabled(tables, pace.name))
    return trained, "It trained tables at two paces, starting from the fixed sequence."


def _apart(request: Request, sample: Sample) -> list[Units]:
    return [on_their_own(request.model, sample, request.uses_terms, request.random)]
