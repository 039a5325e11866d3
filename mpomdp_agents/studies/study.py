"""`run_study`: a grid of experiments, described in TOML. See docs/studies.md."""

import os
from collections.abc import Mapping
from typing import Any

from mpomdp_agents.evaluation.evaluate import MAX_EPISODES
from mpomdp_agents.studies.cells import Cell, UserCode
from mpomdp_agents.studies.grids import make_plan
from mpomdp_agents.studies.plans import Plan, run_checks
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
    """Run a grid of problems and planners, or the part of it that `out` does not hold yet.

    A mistake in the study raises ValueError before anything runs. An episode that fails does not
    raise: it is logged, saved as a failure, and tried again by the next run.

    Args:
        study: A TOML file, the name of a ready study, or a dict with a file's content, such as
                {"episodes": 50,
                 "grid": [{"problem": "FFG", "env": {"n_agents": [4, 16]},
                           "planners": ["auto", "blind"], "options": {"simulations": [10, 100]}}]}
            A grid makes a cell from every combination of its lists. In a dict, a planner may
            also be your own class or function.
        out: A file to which each episode is added as a line of JSON.
        episodes: For each cell, instead of the study's own numbers.
        jobs: Worker processes, or -1 for all cores. With 1, episodes run in this process.
        scheduler: The address of a Dask cluster to run on.
        cell_seconds: Give a cell only the episodes that fit in this time, and at least two.
        progress: Show a progress bar.

    Returns:
        A `StudyResult` for `report` and `plot`, with `records`, `failures` and `played`.
    """
    cells, checks = load_plan(study, episodes)[0]
    return run_cells(cells, out, jobs, scheduler, cell_seconds, progress, checks)


def load_cells(study: Study, episodes: int | None = None) -> list[Cell]:
    """The study's cells, each of them checked."""
    cells, checks = load_plan(study, episodes)[0]
    run_checks(checks)
    return cells


def load_plan(study: Study, episodes: int | None, imports: bool = True) -> tuple[Plan, list[str]]:
    """The plan, and the references that are left unchecked because it `imports` nothing."""
    if episodes is not None:
        episodes = check_int("episodes", episodes, 1, MAX_EPISODES)
    if isinstance(study, Mapping):
        code = UserCode(".", imports)
        return make_plan(study, code, episodes), code.skipped
    path = find_study(study)
    code = UserCode(str(path.parent), imports)
    return make_plan(read_study(path), code, episodes, os.fspath(study)), code.skipped
