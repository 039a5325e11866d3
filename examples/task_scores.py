"""Write the scores that the tasks ship, and their table in the manual, from the study `tasks`.

Episodes that the result file lacks are played first.
"""

import argparse
import collections
import json
import re
from pathlib import Path

import numpy as np
from scipy import stats

import mpomdp_agents
import mpomdp_envs

PLANNERS = ("random", "blind", "auto")
RETURNS = {"discounted": "return", "undiscounted": "undiscounted_return"}
HEADER = "| Task | What it is | `random` | `blind` | `auto` | Episodes of `auto` |\n"


def score_of(records: list[dict]) -> dict:
    score = {}
    for name, field in RETURNS.items():
        returns = np.array([record[field] for record in records])
        half_width = stats.t.ppf(0.975, len(returns) - 1) * stats.sem(returns)
        score |= {name: round(returns.mean(), 5), f"{name}_ci": round(half_width, 5)}
    return score | {"episodes": len(records)}


def scores_of(records: list[dict]) -> dict:
    cells = collections.defaultdict(list)
    for record in records:
        cells[json.dumps(record["settings"], sort_keys=True)].append(record)
    found = {}
    for cell in cells.values():
        settings = cell[0]["settings"]
        task = mpomdp_envs.task_of(mpomdp_envs.make(settings["problem"], **settings["env"]))
        found[task.id, settings["planner"]] = score_of(cell)
    return {task: {name: found[task, name] for name in PLANNERS} for task in mpomdp_envs.TASKS}


def table_of(scores: dict) -> str:
    table = HEADER + "|---|---|---|---|---|---|\n"
    for task in mpomdp_envs.TASKS.values():
        own = scores[task.id]
        digits = 3 if abs(own["auto"]["discounted"]) < 1 else 2
        figures = [
            f"{own[name]['discounted']:.{digits}f} ± {own[name]['discounted_ci']:.{digits}f}"
            for name in PLANNERS
        ]
        figures = [figure.replace("-", "\N{MINUS SIGN}") for figure in figures]
        row = [f"`{task.name}`", task.summary, *figures, f"{own['auto']['episodes']:,}"]
        table += f"| {' | '.join(row)} |\n"
    return table


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("results", help="as from: mpomdp study tasks --out tasks.jsonl")
    parser.add_argument("--root", type=Path, default=Path(__file__).parents[1], help="to write in")
    parser.add_argument("--cell-seconds", type=float, help="play fewer episodes, for a trial")
    parser.add_argument("--episodes", type=int, help="likewise")
    parser.add_argument("--jobs", type=int, default=-1)
    flags = parser.parse_args()
    limits = {"cell_seconds": flags.cell_seconds, "episodes": flags.episodes}
    study = mpomdp_agents.run_study("tasks", out=flags.results, jobs=flags.jobs, **limits)
    if study.failures:
        raise SystemExit(f"{len(study.failures)} episodes failed, so nothing was written")
    scores = scores_of(study.records)
    content = json.dumps({"version": mpomdp_envs.__version__, "tasks": scores}, indent=1)
    (flags.root / "mpomdp_envs/task_scores.json").write_text(content + "\n", encoding="utf-8")
    page = flags.root / "docs/benchmark.md"
    old_table = re.escape(HEADER) + r"(\|.*\n)*"
    text = re.sub(old_table, table_of(scores), page.read_text(encoding="utf-8"))
    page.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    main()
