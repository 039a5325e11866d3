"""All candidates and the baselines play the same episodes. It gives the winner, and the evidence.

It is a race (Maron and Moore, 1993): a candidate drops out once it is clearly behind. Each episode
has the same noise for all, so their differences are much surer than their returns.
"""

import abc
import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mpomdp_agents.auto.effort import SECOND, Effort
from mpomdp_agents.auto.playing_ahead import Episode, Episodes
from mpomdp_agents.auto.trial import (
    CLEAR,
    Entrant,
    fresh_seeds,
    gaps_of,
    play_episode,
    sure_lead,
)
from mpomdp_agents.intervals import Estimate, student
from mpomdp_envs.compiled.structs import Longs
from mpomdp_envs.runtime import Runtime

FEWEST_EPISODES = 5  # A candidate that cannot afford so many is untested.
RACE_SHARE = 0.7  # The rest is kept for the winner against the baselines.
_MOST_EPISODES = 20_000
# A clear lead ends the contest after so many episodes, or after fewer if they have taken this share
# of the work. A few more make the winner's interval worth reading.
_PLENTY_OF_EPISODES, _ENOUGH_EPISODES, _ENOUGH_WORK = 200, 10, 0.3
# A few equal gaps look certain, but can miss a rival's rare loss. Keeping a cheap one costs little.
_FEWEST_TO_DROP = 20
_TIED_EPISODES = 100  # with equal returns, after which more would tell nothing
_GROWTH = 1.25  # of the number of episodes, from one look at the returns to the next
_OVERDRAFT, _LEAST_OVERDRAFT = 2, 2 * SECOND  # for a candidate's first episodes: times the effort
MARGIN = 1.0  # standard errors, by which a candidate must lead one that is listed before it
_RUN_OFF = 1.2  # times the effort, on top of it
_SETTLED, _HANDICAP = 2.0, 0.25  # standard errors, in a run-off
_OWN_STREAM = 0x5DEECE66D  # A policy must not be seeded as its episode is.


class Runner(abc.ABC):
    """A candidate or a baseline, with its return in each of the contest's first episodes."""

    def __init__(self, label: str) -> None:
        self.label, self.returns = label, list[float]()
        self.simulates, self.share = False, 1.0  # and how much of its usual simulations it runs
        self.rare_loss = 0.0
        self.yields_ties = False  # to a search: see `_run_off`
        self.planned: Longs = np.zeros(0, np.int64)  # the seeds of all the contest's episodes
        self.in_full: Runner | None = None  # with all of its simulations, if `share` is less

    @abc.abstractmethod
    def play(self, seeds: Longs, effort: Effort) -> list[float]:
        """The returns of the first of these episodes, as many as the effort allows."""

    def catch_up(self, seeds: Longs, effort: Effort) -> bool:
        """Whether it has now played all of these."""
        self.returns += self.play(seeds[len(self.returns) :], effort)
        return len(self.returns) >= len(seeds)

    def lead_over(self, other: "Runner") -> Estimate:
        """In the episodes that both played, with its 95% interval."""
        return student(gaps_of(self.returns, other.returns))

    def overturns(self, holder: "Runner", errors: float = MARGIN) -> bool:
        """Its lead must also survive one more episode, with the loss that the holder guards
        against. A short contest may well miss that loss, and then favours whoever ignores it."""
        count = min(len(self.returns), len(holder.returns))
        unguarded = holder.rare_loss if holder.rare_loss > self.rare_loss else 0
        return sure_lead(self.returns, holder.returns, errors) > unguarded / count


class PolicyRunner(Runner):
    def __init__(self, label: str, runtime: Runtime, entrant: Entrant, rare_loss: float) -> None:
        super().__init__(label)
        self._episodes, self._entrant = Episodes(functools.partial(play_episode, runtime)), entrant
        self.simulates, self.share = entrant.simulation_cost > 0, entrant.share
        self.rare_loss = rare_loss

    def play(self, seeds: Longs, effort: Effort) -> list[float]:
        returns, later = [], self.planned[len(self.returns) + len(seeds) :]
        for first in range(len(seeds)):
            if effort.left <= 0:
                break
            coming = map(int, itertools.chain(seeds[first:], later))
            queue = (Episode(self._entrant, seed, seed ^ _OWN_STREAM) for seed in coming)
            total = self._episodes.play_first(queue, effort)
            returns += [total] * (effort.left >= -SECOND)
        return returns


class Standings(NamedTuple):
    candidates: Sequence[Runner]  # An untested one has no returns.
    baselines: Sequence[Runner]
    winner: Runner | None  # None if none was tested

    def unbeaten(self) -> list[Runner]:
        """The baselines that the winner, with all of its simulations, is not shown to beat."""
        winner = self.winner
        if winner is None or winner.in_full is not None:
            return list(self.baselines)
        return [each for each in self.baselines if not winner.lead_over(each).low > 0]


def hold_contest(
    candidates: Sequence[Runner],
    baselines: Sequence[Runner],
    effort: Effort,
    random: np.random.Generator,
) -> Standings:
    """List the candidates in the order of preference: see `best_of`. A baseline never wins."""
    seeds = fresh_seeds(random, _MOST_EPISODES)
    before = max(effort.left, 0)
    kept = (1 - RACE_SHARE) * before
    # Each has a purse of its own, so that one that is dear cannot starve the others.
    share = RACE_SHARE / max(sum(each.simulates for each in candidates), 1)
    purses = {each: effort.share(share) for each in candidates}
    overdraft = max(_OVERDRAFT * before, _LEAST_OVERDRAFT)
    running = [c for c in candidates if _qualify(c, seeds, Effort(overdraft, purses[c].spend))]
    for count in _counts(FEWEST_EPISODES):
        running = _not_behind(running)
        funded = [each for each in running if purses[each].left > 0]
        if len(funded) < 2:
            break
        for each in funded:
            each.catch_up(seeds[:count], purses[each])
    running = _run_off(running, seeds, Effort(_RUN_OFF * before, effort.report))
    standings = Standings(list(candidates), baselines, best_of(running))
    if (leader := standings.winner) is None:
        return standings

    def hold_final(standings: Standings, finalist: Runner) -> Standings:
        standings = _with_all_simulations(
            standings, finalist, seeds, Effort(overdraft, effort.spend)
        )
        assert standings.winner is not None
        work = max(kept, effort.left, before * standings.winner.simulates)
        _meet_baselines(standings.winner, baselines, seeds, Effort(work, effort.spend))
        return standings

    standings = hold_final(standings, leader)
    # A search that had too few simulations in the race may yet do what the leader could not.
    reserves = [each for each in standings.candidates if each.returns and each.in_full]
    reserves = [each for each in reserves if each is not standings.winner]
    if standings.unbeaten() and (reserve := best_of(reserves)) is not None:
        standings = hold_final(standings, reserve)
    return standings


def _run_off(running: list[Runner], seeds: Longs, effort: Effort) -> list[Runner]:
    """Where a learned guide and the best search are close, those two play on, and one drops out.

    Whatever simulates counts as a search here, since the race gave it too few episodes to lose.
    A tie goes to the search, which has not had all of its simulations. A guide that was
    planned is kept in a tie because it sees further, but nothing says that a network does.
    """
    guide = next((each for each in running if each.yields_ties), None)
    if guide is None:
        return running
    simulating = [each for each in running if each.simulates]
    search = best_of(simulating)
    if search is None or best_of(running) not in (guide, search):
        return running
    for count in _counts(len(search.returns)):
        pairs = (guide.returns, search.returns), (search.returns, guide.returns)
        if effort.left <= 0 or any(sure_lead(*pair, _SETTLED) > 0 for pair in pairs):
            break
        guide.catch_up(seeds[:count], effort)
        search.catch_up(seeds[:count], effort)
    beaten = simulating if guide.overturns(search, _HANDICAP) else [guide]
    return [each for each in running if each not in beaten]


def _with_all_simulations(
    standings: Standings, finalist: Runner, seeds: Longs, overdraft: Effort
) -> Standings:
    """The finalist plays again as it would for the user, if the work allows.

    Fewer simulations make another policy, whose noise may even help. So they prove nothing.
    """
    if (full := finalist.in_full) is None or not _qualify(full, seeds, overdraft):
        return standings
    runners = [full if each is finalist else each for each in standings.candidates]
    winner = full if standings.winner is finalist else standings.winner
    assert winner is not None
    rivals = [each for each in runners if each.returns and not each.in_full and each is not winner]
    return Standings(runners, standings.baselines, best_of([winner, *rivals]))


def best_of(tested: Sequence[Runner]) -> Runner | None:
    """Each in turn takes the title if it leads the holder by a standard error."""
    holder = None
    for each in tested:
        holder = each if holder is None or each.overturns(holder) else holder
    return holder


def _counts(first: int) -> Iterator[int]:
    while first < _MOST_EPISODES:
        first = min(math.ceil(first * _GROWTH), _MOST_EPISODES)
        yield first


def _qualify(runner: Runner, seeds: Longs, overdraft: Effort) -> bool:
    """Play the fewest episodes that say anything, unless the first shows them too dear."""
    first, runner.planned = overdraft.share(1 / FEWEST_EPISODES), seeds
    is_affordable = runner.catch_up(seeds[:1], first) and first.left >= 0
    if not (is_affordable and runner.catch_up(seeds[:FEWEST_EPISODES], overdraft)):
        runner.returns.clear()
    return bool(runner.returns)


def _not_behind(running: list[Runner]) -> list[Runner]:
    holder = best_of(running)

    def is_behind(each: Runner) -> bool:
        assert holder is not None
        if not each.simulates and min(len(each.returns), len(holder.returns)) < _FEWEST_TO_DROP:
            return False
        if running.index(each) < running.index(holder):
            return holder.overturns(each, CLEAR)
        return sure_lead(holder.returns, each.returns, CLEAR) > 0 or _are_tied(holder, each)

    return [each for each in running if each is holder or not is_behind(each)]


def _are_tied(one: Runner, other: Runner) -> bool:
    gaps = gaps_of(one.returns, other.returns)
    return len(gaps) >= _TIED_EPISODES and not gaps.any()


def _meet_baselines(
    winner: Runner, baselines: Sequence[Runner], seeds: Longs, effort: Effort
) -> None:
    """Until it is clearly ahead. Being behind settles nothing, as they may yet meet a rare loss."""
    enough = (1 - _ENOUGH_WORK) * effort.left
    for count in (*_counts(len(winner.returns)), _MOST_EPISODES):
        played = seeds[: len(winner.returns)]
        for baseline in baselines:  # They are cheap, and the winner's episodes are paid for.
            baseline.catch_up(played, Effort(math.inf, effort.spend))
        needed = _ENOUGH_EPISODES if effort.left < enough else _PLENTY_OF_EPISODES
        needed = FEWEST_EPISODES if winner.simulates else needed
        is_settled = len(played) >= needed and all(
            sure_lead(winner.returns, each.returns, CLEAR) > 0 or _are_tied(winner, each)
            for each in baselines
        )
        if is_settled or effort.left <= 0:
            return
        winner.catch_up(seeds[:count], effort)
