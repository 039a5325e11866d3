"""The command on large result files. CPU time, start-up included."""

import functools
import json
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

from timing import Rows, sized
from versions import CHECKOUT, Version

STUDY = f"""[[grid]]
problem = "FFG"
planners = ["blind", "random"]
env.n_agents = {list(range(1, 21))}
"""
MPOMDP = ("-m", "mpomdp_agents")
RESUME = (*MPOMDP, "study", "study.toml", "--jobs", "1", "--quiet", "--out")
# From a version and the file's relative size, to seconds and peak megabytes.
Command = Callable[[Version, float], tuple[float, float]]


@functools.cache
def _own_lines(version: Version) -> list[dict[str, Any]]:
    """One for each of the study's 40 cells. The large files are copies of these."""
    (version.scratch / "study.toml").write_text(STUDY)
    version.run(*RESUME, "first.jsonl", "--episodes", "1")
    return list(map(json.loads, (version.scratch / "first.jsonl").read_text().splitlines()))


def _report(version: Version, scale: float) -> tuple[float, float]:
    line = _own_lines(version)[-1]
    with open(version.scratch / "wide.jsonl", "w") as file:
        for budget in range(1, int(sized(5000, 10) * scale) + 1):
            for planner in ("pomcp", "fs-pft"):
                own = {"planner": planner, "options": {"simulations": budget}}
                cell = line | {"label": planner, "settings": line["settings"] | own}
                file.writelines(json.dumps(cell | {"episode": k}) + "\n" for k in range(5))
    return version.run(*MPOMDP, "report", "wide.jsonl", "--against", "pomcp")


def _resume(version: Version, scale: float) -> tuple[float, float]:
    lines, episodes = _own_lines(version), int(sized(5000, 10) * scale)
    path = version.scratch / "long.jsonl"
    with open(path, "w") as file:
        for episode in range(episodes):
            file.writelines(json.dumps(line | {"episode": episode}) + "\n" for line in lines)
    size = path.stat().st_size
    cost = version.run(*RESUME, path.name, "--episodes", str(episodes))
    if path.stat().st_size != size:
        raise RuntimeError("there should have been nothing to run, but the file has changed")
    return cost


COMMANDS: dict[str, tuple[str, Command]] = {
    "report": ("`report --against` on 10,000 cells", _report),
    "resume": ("Resuming 200,000 lines with nothing to run", _resume),
}


def growth(repeats: int) -> Rows:
    """Were it quadratic, the second doubling would add four times what the first does."""
    with tempfile.TemporaryDirectory() as scratch:
        version = Version(CHECKOUT, Path(scratch))
        for title, command in COMMANDS.values():
            costs = [
                min(command(version, scale) for _ in range(min(repeats, 3))) for scale in (1, 2, 4)
            ]
            shown = ["{:.1f} s and {:.0f} MB".format(*cost) for cost in costs]
            yield title, shown[0], "{} for twice the file, {} for four times".format(*shown[1:])
