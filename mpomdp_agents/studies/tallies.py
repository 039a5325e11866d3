"""Which episode to play next, and how many are left."""

import collections
import heapq
import math
from collections.abc import Sequence
from typing import Any

from mpomdp_agents.studies.cells import Cell
from mpomdp_agents.studies.lines import Episode, Failed, Head
from mpomdp_agents.studies.runs import Run
from mpomdp_agents.studies.workers import Task

_FEWEST_EPISODES = 2  # that give an interval


class Tally:
    """One cell's episodes so far, and what they say about the cost of the rest."""

    def __init__(self, cell: Cell, allowance: float, earlier: Run | None) -> None:
        self.cell, self._allowance = cell, allowance
        n_agents = (earlier.head if earlier else cell.first_env().model).n_agents
        self.run = Run(Head(cell.settings, cell.label, n_agents))
        self.failed = 0  # in this run
        if earlier is not None:
            self.run.episodes = _first(earlier.episodes, cell.episodes)
            self.run.failures = _first(earlier.failures, cell.episodes)
            self.run.sources = set(earlier.sources)
        is_finished = len(self.run.episodes) == cell.episodes  # Its cost then decides nothing.
        self._seconds = 0.0 if is_finished else sum(e.seconds for e in self.run.episodes.values())

    def add(self, head: Head, entry: Episode | Failed) -> None:
        self.run.head = head
        self.run.sources.add(head.source)
        self.run.add(entry)
        if isinstance(entry, Failed):
            self.failed += 1
        else:
            self._seconds += entry.seconds

    @property
    def mean_seconds(self) -> float | None:
        return self._seconds / len(self.run.episodes) if self.run.episodes else None

    @property
    def wanted(self) -> int:
        """How many episodes the cell gets, going by their cost so far."""
        affordable = self._allowance / self.mean_seconds if self.mean_seconds else math.inf
        return int(min(self.cell.episodes, max(affordable, _FEWEST_EPISODES)))

    @property
    def missing(self) -> int:
        return max(self.wanted - len(self.run.episodes) - self.failed, 0)


def _first(entries: dict[int, Any], count: int) -> dict[int, Any]:
    if min(entries, default=0) >= 0 and max(entries, default=0) < count:
        return entries.copy()
    return {number: entry for number, entry in entries.items() if 0 <= number < count}


class Queue:
    """The cells advance together, so the cost of each is soon known and a partial run is even.

    Once it has run out, it still gives the tasks that are put in `again`.
    """

    def __init__(self, tallies: Sequence[Tally]) -> None:
        self.again: collections.deque[Task] = collections.deque()
        self._tallies = tallies
        self._heap = [(0.0, index, 0) for index in range(len(tallies))]

    def __iter__(self) -> "Queue":
        return self

    def __next__(self) -> Task:
        if self.again:
            return self.again.popleft()
        while self._heap:
            _, index, episode = heapq.heappop(self._heap)
            tally = self._tallies[index]
            if episode < tally.wanted:
                share = (episode + 1) / tally.cell.episodes
                heapq.heappush(self._heap, (share, index, episode + 1))
                if episode not in tally.run.episodes:
                    return Task(tally.cell, episode)
        raise StopIteration
