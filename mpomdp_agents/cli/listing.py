"""`mpomdp list`: what can be run."""

import argparse
import shutil
import textwrap
from collections.abc import Mapping


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """It takes none."""


def run(arguments: argparse.Namespace) -> int:
    from mpomdp_agents.planners import PLANNERS
    from mpomdp_agents.studies.problems import problem_defaults
    from mpomdp_agents.studies.study_files import read_study, ready_studies
    from mpomdp_agents.studies.text import show
    from mpomdp_envs.problems import PROBLEMS
    from mpomdp_envs.tasks import TASKS

    problems = {
        name: " ".join(
            option if default is None else f"{option}={show(default)}"
            for option, default in problem_defaults(name).items()
        )
        for name in PROBLEMS
    }
    tasks = {
        task.name: f"{task.summary}; "
        + ", ".join(f"{planner} {score.discounted:z.3g}" for planner, score in task.scores.items())
        for task in TASKS.values()
    }
    studies = {name: read_study(path)["description"] for name, path in ready_studies().items()}
    sections = [
        _section("Problems, with their options", problems),
        _section("Tasks, with the returns of the baselines and the reference", tasks),
        _section("Planners", {name: planner.summary for name, planner in PLANNERS.items()}),
        _section("Ready studies", studies),
    ]
    print("\n\n".join(sections))
    return 0


def _section(title: str, entries: Mapping[str, str]) -> str:
    column = max(map(len, entries), default=0) + 4
    wrapper = textwrap.TextWrapper(
        width=max(min(shutil.get_terminal_size((100, 0)).columns, 100), 60),
        subsequent_indent=" " * column,
        break_on_hyphens=False,
    )
    lines = [wrapper.fill(f"  {name}".ljust(column) + text) for name, text in entries.items()]
    return "\n".join([f"{title}:", *lines])
