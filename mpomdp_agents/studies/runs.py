"""Gathering lines into runs: episodes that have one setup and do not contradict each other."""

import dataclasses
import math
from collections.abc import Iterable

from mpomdp_agents.studies.lines import Episode, Failed, Head, Line


@dataclasses.dataclass(eq=False)
class Run:
    head: Head
    episodes: dict[int, Episode] = dataclasses.field(default_factory=dict)
    failures: dict[int, Failed] = dataclasses.field(default_factory=dict)  # and not made good
    sources: set[str | None] = dataclasses.field(default_factory=set)
    files: list[str] = dataclasses.field(default_factory=list)

    def add(self, entry: Episode | Failed) -> None:
        if isinstance(entry, Episode):
            self.episodes.setdefault(entry.episode, entry)
            if self.failures:
                self.failures.pop(entry.episode, None)
        elif entry.episode not in self.episodes:
            self.failures[entry.episode] = entry

    def lines(self) -> list[Line]:
        entries: list[Episode | Failed] = [*self.episodes.values(), *self.failures.values()]
        return [(self.head, entry) for entry in entries]

    def agrees_with(self, other: "Run") -> bool:
        shared = self.episodes.keys() & other.episodes.keys()
        return all(_is_same(self.episodes[number], other.episodes[number]) for number in shared)

    def absorb(self, other: "Run") -> None:
        """The later label holds."""
        self.head = other.head
        for _, entry in other.lines():
            self.add(entry)
        self.sources |= other.sources
        self.files += [name for name in other.files if name not in self.files]


def gather(files: Iterable[tuple[str, Iterable[Line]]]) -> list[Run]:
    """An episode that appears twice counts once if it went the same way both times.

    If it did not, the same settings were run with other code or under a time limit, and the two
    runs stay apart.
    """
    runs: list[Run] = []
    by_setup: dict[str, list[Run]] = {}
    for name, lines in files:
        for part in _parts(name, lines):
            earlier = by_setup.setdefault(part.head.settings.key, [])
            if twin := next((run for run in reversed(earlier) if run.agrees_with(part)), None):
                twin.absorb(part)
            else:
                earlier.append(part)
                runs.append(part)
    return runs


def _parts(name: str, lines: Iterable[Line]) -> list[Run]:
    """A run writes each episode once, so one that repeats begins the next run in a joined file."""
    parts: list[Run] = []
    latest: dict[Head, Run] = {}
    for head, entry in lines:
        part = latest.get(head)
        if part is None or entry.episode in part.episodes:
            part = latest[head] = Run(head, sources={head.source}, files=[name] if name else [])
            parts.append(part)
        if type(entry) is Episode and not part.failures:  # nearly every line, so no call
            part.episodes[entry.episode] = entry
        else:
            part.add(entry)
    return parts


def _is_same(one: Episode, other: Episode) -> bool:
    """But for rounding by a tool that has saved the file again."""
    return (one.steps, one.terminated) == (other.steps, other.terminated) and all(
        math.isclose(getattr(one, name), getattr(other, name), rel_tol=1e-8, abs_tol=1e-9)
        for name in ("discounted_return", "undiscounted_return")
    )
