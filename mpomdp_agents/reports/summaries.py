"""From episodes to one summary per cell, and the comparisons between cells."""

import collections
import dataclasses
import functools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from mpomdp_agents.evaluation.intervals import UNKNOWN, Estimate, student, wilson
from mpomdp_agents.studies.records import Record, settings_of
from mpomdp_agents.studies.setups import Setup, canonical
from mpomdp_agents.studies.text import show


@dataclasses.dataclass(eq=False)
class Summary:
    settings: Setup
    label: str
    episodes: dict[int, Record]
    label_is_shared: bool = False  # with another planner

    @functools.cached_property
    def world(self) -> dict[str, Any]:
        first = next(iter(self.episodes.values()))
        return {"n_agents": None, **self.settings.world} | {"n_agents": first["n_agents"]}

    @functools.cached_property
    def method(self) -> dict[str, Any]:
        named = {"planner": self.settings.planner} if self.label_is_shared else {}
        return named | self.settings.method

    @functools.cached_property
    def fields(self) -> dict[str, Any]:
        return self.world | self.method

    def values(self, metric: str) -> dict[int, float]:
        """By episode. Steps count only where the episode terminated."""
        return {
            episode: float(self.episodes[episode][metric])
            for episode in sorted(self.episodes)
            if metric != "steps" or self.episodes[episode]["terminated"]
        }

    def estimate(self, metric: str) -> Estimate:
        return (wilson if metric == "terminated" else student)(list(self.values(metric).values()))

    def per_decision(self, field: str) -> float:
        values = [value for record in self.episodes.values() for value in record[field]]
        return math.fsum(values) / len(values) if values else math.nan

    @property
    def is_baseline(self) -> bool:
        """Whether it has no options and does not search, and so holds for any of their values."""
        return not self.method and not self.per_decision("simulations")

    @property
    def deprived(self) -> int:
        return sum(record["deprivations"] > 0 for record in self.episodes.values())

    @property
    def seconds(self) -> float:
        return math.fsum(record["seconds"] for record in self.episodes.values())


def summarize(records: Iterable[Record]) -> list[Summary]:
    """An episode that appears twice, as in joined files, counts once. The last label holds."""
    summaries: dict[str, Summary] = {}
    keys: dict[str, str] = {}
    for record in records:
        spelling = repr((record["version"], record["settings"]))
        if spelling not in keys:
            settings = settings_of(record)
            keys[spelling] = settings.key
            summaries.setdefault(settings.key, Summary(settings, record["label"], {}))
        summary = summaries[keys[spelling]]
        summary.label = record["label"]
        summary.episodes.setdefault(record["episode"], record)
    owners = collections.Counter(
        label for label, _ in {(cell.label, cell.settings.planner) for cell in summaries.values()}
    )
    for summary in summaries.values():
        summary.label_is_shared = owners[summary.label] > 1
    return list(summaries.values())


def select(summaries: Sequence[Summary], wanted: Mapping[str, Sequence[str]]) -> list[Summary]:
    """Cells with one of the wanted values for each name.

    A planner that never has an option, such as a baseline, passes a condition on it.
    """
    known = dict.fromkeys(["planner", *(name for cell in summaries for name in cell.fields)])
    kept = list(summaries)
    for name, texts in wanted.items():
        if name not in known:
            raise ValueError(f"unknown setting {name!r}; choose from {', '.join(known)}")
        users = {cell.label for cell in summaries if name in cell.method}
        exempt = {cell.label for cell in summaries} - users if users else set()
        if name == "planner":
            matching = [c for c in summaries if c.label in texts or c.settings.planner in texts]
        else:
            matching = [c for c in summaries if show(c.fields.get(name)) in texts]
            matching += [c for c in summaries if matching and c.label in exempt]
        kept = [cell for cell in kept if cell in matching]
        if not kept:
            raise ValueError(f"no results are left with {name} = {' or '.join(texts)}")
    return kept


def varying(rows: Sequence[Mapping[str, Any]]) -> list[str]:
    """The names whose values differ between rows. Absence is a value."""
    names = dict.fromkeys(name for row in rows for name in row)
    return [name for name in names if len({canonical(row.get(name)) for row in rows}) > 1]


def group(summaries: Iterable[Summary], names: Sequence[str]) -> list[list[Summary]]:
    groups: dict[str, list[Summary]] = {}
    for cell in summaries:
        values = [cell.label if name == "label" else cell.fields.get(name) for name in names]
        groups.setdefault(canonical(values), []).append(cell)
    return list(groups.values())


def order(value: Any) -> tuple[int, float, str]:
    """A sort key for the values of any setting."""
    if isinstance(value, int | float):
        return 1, value, ""
    return (0 if value is None else 2), 0, show(value)


def differences(
    summaries: Sequence[Summary], against: str, metric: str
) -> dict[Summary, tuple[Estimate, int]]:
    """Each cell minus its counterpart labelled `against`, and the number of shared episodes.

    The counterpart has the same problem and seed, and agrees in the options that are swept.
    """
    labels = dict.fromkeys(cell.label for cell in summaries)
    if against not in labels:
        raise ValueError(f"no planner is labelled {against!r}; choose from {', '.join(labels)}")
    lines: dict[tuple[str, str], list[Summary]] = {}
    for cell in summaries:
        lines.setdefault((canonical(cell.world), cell.label), []).append(cell)
    swept = {key: varying([cell.method for cell in line]) for key, line in lines.items()}
    found = dict.fromkeys(summaries, (UNKNOWN, 0))
    for cell in summaries:
        world = canonical(cell.world)
        for rival in lines.get((world, against), []) if cell.label != against else []:
            own = [name for name in swept[world, cell.label] if name in rival.method]
            names = [*swept[world, against], *own]
            if all(rival.method.get(name) == cell.method.get(name) for name in names):
                ours, theirs = cell.values(metric), rival.values(metric)
                gaps = [value - theirs[k] for k, value in ours.items() if k in theirs]
                found[cell] = student(gaps), len(gaps)
    return found
