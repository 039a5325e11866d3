"""A race's episodes on several cores, with the same results as on one.

The race still asks for one episode after another. The coming ones are played early, side by side,
and each is charged for only when its turn comes.
"""

import itertools
from collections.abc import Callable, Hashable, Iterator
from typing import NamedTuple

import numpy as np

from mpomdp_agents.auto import forking
from mpomdp_agents.auto.effort import SECOND, Effort

# The work that each process plays ahead: a share of all so far, within these bounds.
_AHEAD, _LEAST_AHEAD, _MOST_AHEAD = 0.25, 0.15 * SECOND, SECOND
_WORTH_A_FORK = 0.04 * SECOND


class Episode(NamedTuple):
    entrant: Hashable
    seed: int
    own_seed: int


class _Played(NamedTuple):
    total: float
    costs: list[float]  # of each step


class Episodes:
    def __init__(self, play: Callable[..., float]) -> None:
        """`play` takes an episode's fields, and then an effort."""
        self._play, self._spent = play, 0.0
        self._costs: dict[Hashable, float] = {}  # of each one's last episode
        self._ready: dict[Episode, _Played] = {}

    def play_first(self, queue: Iterator[Episode], effort: Effort) -> float:
        """The return of the first in the `queue`. The others will probably be wanted next."""
        episode, before = next(queue), effort.left
        if episode not in self._ready and forking.processes() > 1:
            self._play_ahead(itertools.chain([episode], queue), effort.left)
        if episode not in self._ready:
            total = self._play(*episode, effort)
        else:
            total, costs = self._ready.pop(episode)
            for cost in itertools.takewhile(lambda _: effort.left >= -SECOND, costs):
                effort.spend(cost)
        self._costs[episode.entrant] = before - effort.left
        self._spent += before - effort.left
        return total

    def _play_ahead(self, queue: Iterator[Episode], work: float) -> None:
        """What turns out not to be wanted is wasted, so it looks further as the race goes on."""
        wanted = min(max(_LEAST_AHEAD, _AHEAD * self._spent), _MOST_AHEAD)
        loads = np.zeros(forking.processes())
        shares: list[list[Episode]] = [[] for _ in loads]
        for episode in queue:
            # An entrant's first episode may compile code, which a fork would not hand back.
            if episode.entrant not in self._costs or loads.min() >= wanted or loads.sum() >= work:
                break
            if episode not in self._ready:
                shares[loads.argmin()].append(episode)
                loads[loads.argmin()] += self._costs[episode.entrant]
        if loads.sum() - loads.max() < _WORTH_A_FORK:
            return
        shares = list(filter(None, shares))
        played = forking.shared_out(lambda own: [self._record(e, work) for e in own], shares)
        pairs = zip(itertools.chain(*shares), itertools.chain(*played), strict=True)
        # One that broke off may get more work when its turn comes.
        self._ready |= {
            episode: found for episode, found in pairs if sum(found.costs) <= work + SECOND
        }

    def _record(self, episode: Episode, work: float) -> _Played:
        costs: list[float] = []
        return _Played(self._play(*episode, Effort(work, costs.append)), costs)
