"""`run_study`: a grid of experiments, described in TOML. See docs/studies.md."""

import os
from collections.abc import Mapping
from typing import Any

from mpomdp_agents.evaluation.evaluate import MAX_EPISODES
from mpomdp_agents.studies.cells import Cell
from mpomdp_agents.studies.grids import expand
from mpomdp_agents.studies.running import StudyResult, run_cells
from mpomdp_agents.studies.study_files import find_study, read_study
from mpomdp_envs.validation import check_int

Study = str | os.PathLike[str] | Mapping[str, Any]


def run_study(
    study: Study,
    *,
    out: str | os.PathLike[str] | None = None,
    episodes: int | None = None,
    jobs: int = -1,
    scheduler: str | None = None,
    cell_seconds: float | None = None,
    progress: bool = True,
) -> StudyResult:
    """Run the episodes of a study that `out` does not hold yet.

    `study` is a TOML file, the name of a ready study, or a dict with a file's content. A mistake
    in it raises ValueError before anything runs. An episode that fails does not raise: it is
    logged and listed in the result's `failures`.
    """
    return run_cells(load_cells(study, episodes), out, jobs, scheduler, cell_seconds, progress)


def load_cells(study: Study, episodes: int | None = None) -> list[Cell]:
    """The study's cells, each of them checked."""
    if episodes is not None:
        episodes = check_int("episodes", episodes, 1, MAX_EPISODES)
    if isinstance(study, Mapping):
        return expand(study, ".", episodes)
    path = find_study(study)
    content = read_study(path)
    try:
        return expand(content, str(path.parent), episodes)
    except ValueError as error:
        raise ValueError(f"{os.fspath(study)}: {error}") from error
