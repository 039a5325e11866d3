"""Running cells: only the missing episodes, each saved as it finishes."""

import contextlib
import dataclasses
import heapq
import logging
import math
import os
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from tqdm import tqdm

from mpomdp_agents.evaluation.episodes import Played, episode_seed
from mpomdp_agents.evaluation.evaluate import count_jobs
from mpomdp_agents.evaluation.progress import progress_bar
from mpomdp_agents.studies.cells import Cell
from mpomdp_agents.studies.records import (
    FORMAT,
    Record,
    ResultWriter,
    settings_fields,
    settings_of,
)
from mpomdp_agents.studies.workers import Fault, LocalWorkers, Task, Workers
from mpomdp_envs.validation import check_float

_BAR = "{percentage:3.0f}%|{bar}| {n_fmt}/{total_fmt} episodes [{elapsed}{postfix}]"
_FEWEST_EPISODES = 2  # that give an interval
_log = logging.getLogger("mpomdp.study")


class Failure(NamedTuple):
    label: str
    settings: dict[str, Any]
    episode: int
    seed: int
    message: str
    traceback: str


@dataclasses.dataclass(frozen=True, kw_only=True, repr=False)
class StudyResult:
    records: list[Record]  # of the episodes asked for, earlier runs' too, by cell and episode
    failures: list[Failure]
    played: int  # episodes that this run finished

    def __repr__(self) -> str:
        return (
            f"StudyResult({len(self.records)} records, {self.played} played now, "
            f"{len(self.failures)} failures)"
        )


class _Tally:
    """One cell's finished episodes, and what they say about the cost of the rest."""

    def __init__(self, cell: Cell, allowance: float) -> None:
        self.cell, self._allowance = cell, allowance
        self.records: dict[int, Record] = {}
        self.failed = 0
        self._seconds = 0.0

    def add(self, record: Record) -> None:
        if 0 <= record["episode"] < self.cell.episodes and record["episode"] not in self.records:
            self.records[record["episode"]] = {**record, "label": self.cell.label}
            self._seconds += record["seconds"]

    @property
    def mean_seconds(self) -> float | None:
        return self._seconds / len(self.records) if self.records else None

    @property
    def wanted(self) -> int:
        """How many episodes the cell gets, going by their cost so far."""
        affordable = self._allowance / self.mean_seconds if self.mean_seconds else math.inf
        return int(min(self.cell.episodes, max(affordable, _FEWEST_EPISODES)))

    @property
    def missing(self) -> int:
        return max(self.wanted - len(self.records) - self.failed, 0)


def run_cells(
    cells: Sequence[Cell],
    out: str | os.PathLike[str] | None = None,
    jobs: int = -1,
    scheduler: str | None = None,
    cell_seconds: float | None = None,
    progress: bool = True,
) -> StudyResult:
    """The cells must be distinct, and have passed their `check`."""
    processes = count_jobs(jobs)
    if cell_seconds is not None:
        check_float("cell_seconds", cell_seconds, 1e-6)
    tallies = {cell.settings.key: _Tally(cell, cell_seconds or math.inf) for cell in cells}
    failures: list[Failure] = []
    played = 0
    with contextlib.ExitStack() as stack:
        writer = None if out is None else stack.enter_context(contextlib.closing(ResultWriter(out)))
        for record in writer.records if writer else ():
            if tally := tallies.get(settings_of(record).key):
                tally.add(record)
        unfinished = [tally for tally in tallies.values() if tally.missing]
        missing = sum(tally.missing for tally in unfinished)
        if earlier := sum(len(tally.records) for tally in tallies.values()):
            _log.info("%s has %d of these episodes; %d to run", out, earlier, missing)

        workers = Workers()
        if scheduler is not None and missing:
            from mpomdp_agents.studies.cluster import ClusterWorkers

            workers = stack.enter_context(contextlib.closing(ClusterWorkers(scheduler)))
        else:
            for tally in unfinished:
                tally.cell.warm_up()
            if jobs != 1:
                workers = LocalWorkers(min(processes, missing))
        bar = stack.enter_context(progress_bar(missing, progress and missing > 0, bar_format=_BAR))
        outcomes: Any = workers.run(_tasks(unfinished))
        for finished in stack.enter_context(contextlib.closing(outcomes)):
            if finished is not None:
                task, outcome = finished
                tally = tallies[task.cell.settings.key]
                if isinstance(outcome, Fault):
                    tally.failed += 1
                    failures.append(_report(task, outcome))
                else:
                    record = _record(task, *outcome)
                    if writer:
                        writer.append(record)
                    tally.add(record)
                    played += 1
            _redraw(bar, played + len(failures), unfinished, workers.count)
        _redraw(bar, played + len(failures), [], workers.count)
    records = [tally.records[k] for tally in tallies.values() for k in sorted(tally.records)]
    return StudyResult(records=records, failures=failures, played=played)


def _tasks(tallies: Sequence[_Tally]) -> Iterator[Task]:
    """The cells advance together, so the cost of each is soon known and a partial run is even."""
    queue = [(0.0, index, 0) for index in range(len(tallies))]
    while queue:
        _, index, episode = heapq.heappop(queue)
        tally = tallies[index]
        if episode < tally.wanted:
            if episode not in tally.records:
                yield Task(tally.cell, episode)
            heapq.heappush(queue, ((episode + 1) / tally.cell.episodes, index, episode + 1))


def _redraw(bar: Any, done: int, tallies: Sequence[_Tally], workers: int) -> None:
    if bar.disable:
        return
    if not tallies or bar._time() - bar.last_print_t >= bar.mininterval:
        bar.total = done + sum(tally.missing for tally in tallies)
        # Episodes of two cells can differ a thousandfold in cost, so a plain rate would mislead.
        costs = [tally.mean_seconds for tally in tallies if tally.mean_seconds is not None]
        usual = sum(costs) / len(costs) if costs else 0
        left = sum(tally.missing * (tally.mean_seconds or usual) for tally in tallies) / workers
        estimate = f"about {tqdm.format_interval(left)} left" if costs else ""
        bar.set_postfix_str(estimate, refresh=False)
    bar.update(done - bar.n)


def _record(task: Task, n_agents: int, played: Played) -> Record:
    settings = task.cell.settings
    return {
        "mpomdp_format": FORMAT,
        "version": settings.version,
        "problem": settings.problem,
        "n_agents": n_agents,
        "planner": settings.planner,
        "label": task.cell.label,
        "settings": settings_fields(settings),
        "episode": task.episode,
        "seed": episode_seed(settings.seed, task.episode),
        "return": played.discounted,
        "undiscounted_return": played.undiscounted,
        "steps": played.steps,
        "terminated": played.terminated,
        "seconds": round(played.seconds, 6),
        "decision_seconds": [round(seconds, 6) for seconds in played.decision_seconds],
        "simulations": played.simulations,
        "deprivations": played.deprivations,
    }


def _report(task: Task, fault: Fault) -> Failure:
    cell, settings = task.cell, task.cell.settings
    seed = episode_seed(settings.seed, task.episode)
    _log.error("episode %d (seed %d) of %s failed: %s", task.episode, seed, cell, fault.message)
    return Failure(cell.label, settings_fields(settings), task.episode, seed, *fault)
