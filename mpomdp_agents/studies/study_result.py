"""What `run_study` returns."""

import dataclasses
import functools
import json
from collections.abc import Iterator
from typing import Any, NamedTuple

from mpomdp_agents.studies.lines import Parser, Record, as_record, settings_fields
from mpomdp_agents.studies.runs import Run, gather


class Failure(NamedTuple):
    label: str
    settings: dict[str, Any]
    episode: int
    seed: int
    message: str
    traceback: str


@dataclasses.dataclass(frozen=True, kw_only=True, repr=False)
class StudyResult:
    """What `run_study` returns. `report` and `plot` take it.

    Attributes:
        records: The finished episodes, earlier runs' too, by cell and episode: each line as a dict.
        failures: This run's failed episodes, each with `label`, `settings`, `episode`, `seed`,
            `message` and `traceback`.
        played: How many episodes this run finished.
    """

    records: list[Record]
    failures: list[Failure]
    played: int

    @classmethod
    def of(cls, runs: list[Run], failures: list[Failure], played: int) -> "StudyResult":
        """Its `records` are made on first use, as they take several times the file's size."""
        result = cls.__new__(cls)
        vars(result).update(runs=runs, failures=failures, played=played)
        return result

    @functools.cached_property
    def runs(self) -> list[Run]:
        return gather([("", map(Parser().from_record, self.records))])

    def __getattr__(self, name: str) -> Any:
        if name != "records":
            raise AttributeError(f"a StudyResult has no attribute {name!r}")
        return vars(self).setdefault(name, [each for run in self.runs for each in _records(run)])

    def __repr__(self) -> str:
        count = sum(len(run.episodes) for run in self.runs)
        return (
            f"StudyResult({count} records, {self.played} played now, {len(self.failures)} failures)"
        )


def _records(run: Run) -> Iterator[Record]:
    settings = json.dumps(settings_fields(run.head.settings))  # Each gets a copy of its own.
    for number in sorted(run.episodes):
        yield as_record(run.head, run.episodes[number]) | {"settings": json.loads(settings)}
