"""What `auto` does once for a model that has no guide: make guides, try them, and keep the best."""

import contextlib
import math
import time
import warnings
from collections.abc import Iterator, Sequence

import numpy as np

from mpomdp_agents.auto.effort import SECOND, Effort, UnfitError, measure_slowness, step_cost
from mpomdp_agents.auto.methods import MadeGuide, Preparation, Search, Solved
from mpomdp_agents.auto.online import Tuning, build_search
from mpomdp_agents.auto.pieces.probing import MAX_CODES
from mpomdp_agents.auto.pieces.rehearsal import Rehearsal
from mpomdp_agents.auto.pieces.separate import make_separate_guide
from mpomdp_agents.auto.pieces.separate_policy import Pieces, SeparatePolicy
from mpomdp_agents.auto.pieces.sites import make_site_guide
from mpomdp_agents.auto.pieces.solving import MAX_HORIZON
from mpomdp_agents.auto.pieces.structure import separate_pieces, shared_sites
from mpomdp_agents.auto.pieces.survey import survey
from mpomdp_agents.auto.regions import needs_regions
from mpomdp_agents.auto.term_tables import term_scopes
from mpomdp_agents.auto.trial import Entrant, Verdict, hold_challenge, hold_trial, play_episode
from mpomdp_agents.beliefs.belief import DeprivationWarning
from mpomdp_agents.offline.outright import NotEnumerableError, Outright, solve_outright
from mpomdp_agents.policies.baselines import RandomPolicy
from mpomdp_envs.compiled.rng import draw_seed, own_generator
from mpomdp_envs.model import Model
from mpomdp_envs.python_model.numbering import Numbering
from mpomdp_envs.python_model.runtime import AdaptedModel
from mpomdp_envs.python_model.states import UNKNOWN_SIZE

FULL_EFFORT = 12 * SECOND
_OUTRIGHT_EFFORT = 10 * SECOND  # what `solve_outright` spends at an effort of 1
_TOO_SLOW, _PATIENCE = 5, 30 * SECOND  # times the work that a step counts for; and in all
_SECONDS_IF_SLOW = 3.0
_SEED = 0  # A preparation serves every episode, so it cannot depend on any one's seed.
_TRIAL_SHARE = 0.02  # of a search's usual budget
_MARGIN = 0.5  # standard errors, by which a tuning must lead
_SIMULATED_SHARE = 0.7  # A search's steps need no tallying, which `step_cost` includes.
_SEARCH_OVERHEAD, _WORK_PER_TERM = 400_000, 20
_REHEARSALS = 12
_FULL_SEARCH = 1.5  # times the lead of a brief one
_DEPTHS = (3, 1)
# The first curiosities to try, and for each, those that it meets next if it wins.
_CURIOSITIES = {0.4: (2.2, 0.0), 0.15: (0.0,), 1.0: (2.2,)}


def prepare_if_slow(model: Model, max_cycles: int, work: float) -> Preparation | None:
    """None for a model that is quick enough to `prepare` for. This rests on the clock."""
    slowness = measure_slowness(model.bind())
    if slowness <= _TOO_SLOW or slowness * work <= _PATIENCE:
        return None
    deadline = time.perf_counter() + _SECONDS_IF_SLOW

    def check_time(fraction: float) -> None:
        if time.perf_counter() > deadline:
            raise NotEnumerableError("it is too slow")

    with contextlib.suppress(NotEnumerableError):  # A tiny one needs few steps.
        found = solve_outright(model, max_cycles, work / slowness / _OUTRIGHT_EFFORT, check_time)
        if found.converged:
            return Preparation(
                Solved(found.controller), Solved(found.controller), (_solved(found),)
            )
    reason = (
        f"Nothing is prepared: a step takes {slowness * step_cost(model.bind()) / 1000:,.0f} µs, "
        f"so it would take about {slowness * work / SECOND:,.0f} s. A smaller prepare= takes less."
    )
    return Preparation(Search(), None, (reason,))


def _solved(found: Outright) -> str:
    earned = "at least the first" if found.rehearsed is None else f"about {found.rehearsed:.4g}"
    return (
        f"Its {found.n_states:,} states were solved outright. The optimum lies between "
        f"{found.lower:.5g} and {found.upper:.5g}, and the policy earns {earned}."
    )


def prepare(model: Model, max_cycles: int, effort: Effort, uses_terms: bool = True) -> Preparation:
    with warnings.catch_warnings(action="ignore", category=DeprivationWarning):
        return _Preparer(model, max_cycles, effort, uses_terms).run()


class _Preparer:
    def __init__(self, model: Model, max_cycles: int, effort: Effort, uses_terms: bool) -> None:
        self._model, self._max_cycles, self._effort = model, max_cycles, effort
        self._runtime, self._random = model.bind(), own_generator(_SEED)
        self._given = {} if uses_terms else {"local_credit": False}
        self._is_tunable = uses_terms and term_scopes(model) is not None
        self._guides: list[MadeGuide] = []
        self._reasons: list[str] = []
        self._spread = self._search_lead = 0.0
        self._numbering: Numbering | None = None
        # These two may overdraw the budget, since they guard against the worst.
        self._reserve, self._last_resort = effort.share(0.12), effort.share(0.1)

    def run(self) -> Preparation:
        blocks = self._model.state_blocks
        has_blocks = blocks is not None and np.ptp(blocks.block_of) > 0
        # With nothing declared, a search has no hope against even a rough solution.
        has_rivals = has_blocks or self._is_tunable or self._model.rollout is not None
        with self._noting("It was not solved outright"):
            if self._solve(self._effort.share(0.25 if has_blocks else 0.84)) or not has_rivals:
                return Preparation(self._guides[0], self._guides[0], tuple(self._reasons))
        with self._noting("It was not split into pieces"):
            if has_blocks and UNKNOWN_SIZE in self._model.state_sizes:
                self._number_states()
            if has_blocks or not self._guides:
                self._split(has_blocks)
        guide = self._best_guide()
        chosen: MadeGuide | Search
        if isinstance(guide, Pieces) and guide.guide.independent and has_blocks:
            chosen = guide  # The pieces' optima add up to the team's.
        else:
            chosen = self._against_search(guide)
        if isinstance(guide, Pieces) and not guide.guide.independent:
            with self._noting("The pieces' choices are not checked against each other"):
                chosen = self._reconciled(guide, chosen) or chosen
        return Preparation(chosen, guide, tuple(self._reasons), self._numbering)

    @contextlib.contextmanager
    def _noting(self, failure: str) -> Iterator[None]:
        try:
            yield
        except (UnfitError, NotEnumerableError) as error:
            self._reasons.append(f"{failure}: {error}.")

    def _solve(self, effort: Effort) -> bool:
        """Whether the solution is as good as optimal."""
        budget = effort.left

        def report(fraction: float) -> None:
            effort.spend(max(effort.left - budget * (1 - fraction), 0))

        found = solve_outright(self._model, self._max_cycles, budget / _OUTRIGHT_EFFORT, report)
        self._guides.append(Solved(found.controller))
        self._reasons.append(_solved(found))
        return found.converged

    def _number_states(self) -> None:
        model, horizon = self._model, min(self._max_cycles, MAX_HORIZON)
        if isinstance(model, AdaptedModel):
            found = survey(self._runtime, horizon, self._effort.share(0.04), self._random)
            states = self._runtime.decode(np.vstack([found.starts, found.contexts.states]))
            self._numbering = Numbering.of(model, states, self._max_cycles)
            self._model = self._numbering.apply(model)
            self._runtime = self._model.bind()

    def _split(self, has_blocks: bool) -> None:
        model, runtime, random = self._model, self._runtime, self._random
        # A small state that has no exact tables can still be measured, as one piece.
        if (
            not has_blocks
            and math.prod(map(int, [*model.state_sizes, *model.n_actions])) > MAX_CODES
        ):
            raise UnfitError("it declares no state blocks")
        horizon = min(self._max_cycles, MAX_HORIZON)
        found = survey(runtime, horizon, self._effort.share(0.06), random)
        pieces, effort = (
            separate_pieces(model, found),
            self._effort.share(0.88 - 0.25 * self._is_tunable),
        )
        if len(pieces) > 1 or not has_blocks:
            with self._noting("Its agents' pieces were not solved"):
                separate = make_separate_guide(
                    runtime, pieces, found, self._max_cycles, effort, random
                )
                self._guides.append(Pieces(separate))
                self._reasons.append(f"It was solved as {separate}.")
                self._spread = separate.largest_effect
                return
        if has_blocks:
            sites = shared_sites(model, found)
            self._guides.append(
                make_site_guide(runtime, self._max_cycles, sites, found, effort, random)
            )
            self._reasons.append(
                f"Its agents choose between {len(sites.entries)} sites, and each of the "
                f"{sites.linked.sum()} pairs of an agent and a site was solved."
            )

    def _best_guide(self) -> MadeGuide | None:
        if len(self._guides) < 2:
            return next(iter(self._guides), None)
        guides, effort = self._guides[::-1], self._effort.share(0.5)
        verdict = self._trial(guides, effort, 0)
        best, other = verdict.winner, 1 - verdict.winner
        scores = verdict.describe(best, other)
        self._reasons.append(
            f"{guides[best].name!r} was kept over {guides[other].name!r}: {scores}."
        )
        return guides[best]

    def _against_search(self, guide: MadeGuide | None) -> MadeGuide | Search:
        search = Search()
        if isinstance(guide, Pieces) and guide.guide.has_rare_loss:
            self._reasons.append("Its largest loss is too rare for a search, or a trial, to weigh.")
            return guide
        if (
            guide is not None
            and self._is_tunable
            and self._compare(guide, Search(Tuning(_DEPTHS[0])), 0.3, True)
        ):
            return guide
        if self._is_tunable:
            search = self._tune(self._effort.share(0.95 if guide is None else 0.7))
        if guide is None:
            return search
        return guide if self._compare(guide, search, 0.6, False) else search

    def _compare(self, guide: MadeGuide, search: Search, share: float, decisively: bool) -> bool:
        """Whether the guide wins."""
        verdict = self._trial([guide, search], self._effort.share(share), 1)
        if not decisively and not verdict.episodes(0, 1):
            verdict = self._challenge(guide, self._entrant(search), self._last_resort)
            if not verdict.episodes(0, 1) and not self._beats_chance(guide):
                self._reasons.append(f"{guide.name!r} did worse than random play.")
                return False
        wins = verdict.winner == 0 and (verdict.is_decided or not decisively)
        self._search_lead = verdict.lead(1, 0)
        if wins or not decisively:
            self._reasons.append(
                f"{guide.name!r} was tried against a brief search: {verdict.describe(0, 1)}."
            )
        return wins

    def _challenge(self, guide: MadeGuide, rival: Entrant, effort: Effort) -> Verdict:
        holder = self._entrant(guide)
        return hold_challenge(self._runtime, holder, rival, effort, self._random, self._spread)

    def _beats_chance(self, guide: MadeGuide) -> bool:
        chance = Entrant(RandomPolicy(self._model, self._max_cycles, _SEED), 0)
        return self._challenge(guide, chance, self._reserve.share(0.3)).winner == 0

    def _tune(self, effort: Effort) -> Search:
        """First the curiosity, and then the depth. Without a trial, the first of each stands."""
        weighs = self._model.likelihood is not None
        first, *others = _CURIOSITIES if weighs else [0.0]
        regional = weighs and self._model.state_blocks is None and needs_regions(self._runtime)
        best = Search(Tuning(_DEPTHS[0], first, regional))
        if weighs:
            best = self._with_curiosity(best, others, effort.share(0.35))
            best = self._with_curiosity(
                best, _CURIOSITIES[best.tuning.curiosity], effort.share(0.45)
            )
        searches = [Search(best.tuning._replace(depth=depth)) for depth in _DEPTHS]
        searches.append(Search(Tuning(regional=regional)))
        verdict = self._trial(searches, effort, _MARGIN)
        best, scores = searches[verdict.winner], verdict.describe(verdict.winner, len(_DEPTHS))
        depth, bonus = best.tuning.depth or "the default", best.tuning.curiosity
        self._reasons.append(
            f"The search's depth is {depth}, tried against the default: {scores}. Its curiosity "
            f"is {bonus:g}{', and it keeps a belief for each region' * regional}."
        )
        return best

    def _with_curiosity(self, best: Search, bonuses: Sequence[float], effort: Effort) -> Search:
        searches = [best, *(Search(best.tuning._replace(curiosity=bonus)) for bonus in bonuses)]
        return searches[self._trial(searches, effort, _MARGIN).winner]

    def _trial(
        self, methods: Sequence[MadeGuide | Search], effort: Effort, margin: float
    ) -> Verdict:
        entrants = list(map(self._entrant, methods))
        return hold_trial(self._runtime, entrants, effort, self._random, margin, self._spread)

    def _reconciled(self, pieces: Pieces, chosen: MadeGuide | Search) -> Pieces | None:
        """None unless checking their choices is seen to pay, and to make up for a search's lead."""
        policy = SeparatePolicy(pieces.guide, self._model, self._max_cycles, _SEED)
        policy.reconciler = rehearsal = Rehearsal(pieces.guide, self._runtime, self._reserve)
        entrant = Entrant(policy, 4 * pieces.decision_cost(), rehearsal.step_cost)
        for _ in range(_REHEARSALS):
            if self._reserve.left > 0:
                play_episode(self._runtime, entrant, draw_seed(self._random), _SEED, self._reserve)
        needed = _FULL_SEARCH * max(self._search_lead, 0) if isinstance(chosen, Search) else 0
        if (gain := rehearsal.least_gain()) <= needed:
            return None
        self._reasons.append(
            "Each decision checks the pieces' choices against each other, which adds about "
            f"{gain:.2g} or more."
        )
        return Pieces(pieces.guide, 3 * rehearsal.largest_gap + 1e-9)

    def _entrant(self, method: MadeGuide | Search) -> Entrant:
        model, max_cycles = self._model, self._max_cycles
        if isinstance(method, MadeGuide):
            return Entrant(method.alone(model, max_cycles, _SEED), method.decision_cost())
        brief = method.tuning._replace(share=_TRIAL_SHARE)
        policy = build_search(model, max_cycles, _SEED, self._given, brief)
        policy.stops_when_clear = False  # type: ignore[attr-defined]
        races = 1 if self._is_tunable else model.n_agents
        filtering = policy._settings.particles * step_cost(self._runtime)
        tallying = _WORK_PER_TERM * len(model.reward_terms) / policy._settings.depth
        cost = _SIMULATED_SHARE * step_cost(self._runtime) + tallying
        return Entrant(policy, _SEARCH_OVERHEAD * (1 + races) + filtering, cost)
