"""The command on large result files, against release 0.1.0. CPU time, start-up included."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

from timing import Rows, sized

CHECKOUT = Path(__file__).parents[2]
RELEASE = "5489c15"
STUDY = """[[grid]]
problem = "FFG"
planners = ["blind", "random"]
env.n_agents = {teams}
"""
Command = Callable[..., tuple[float, float]]


def _command(packages: Path, folder: Path) -> Command:
    """`mpomdp` from these packages. A call gives its seconds, and its peak megabytes on Linux."""

    def run(*words: str) -> tuple[float, float]:
        child = subprocess.Popen(
            [sys.executable, "-m", "mpomdp_agents", *words],
            cwd=folder,
            env=os.environ | {"PYTHONPATH": str(packages)},
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )
        _, child.returncode, usage = os.wait4(child.pid, 0)
        if child.returncode:
            raise RuntimeError(f"mpomdp {' '.join(words)} failed, from {packages}")
        return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1000

    return run


def _measure(packages: Path, folder: Path, share: float) -> list[tuple[float, float]]:
    """The large files are copies of lines that these packages have written."""
    mpomdp = _command(packages, folder)
    episodes = budgets = int(sized(5000, 10) * share)
    (folder / "study.toml").write_text(STUDY.format(teams=list(range(1, 21))))
    study = ["study", "study.toml", "--jobs", "1", "--quiet", "--out"]
    mpomdp(*study, "first.jsonl", "--episodes", "1")
    lines = list(map(json.loads, (folder / "first.jsonl").read_text().splitlines()))
    with open(folder / "long.jsonl", "w") as file:
        for episode in range(episodes):
            file.writelines(json.dumps(line | {"episode": episode}) + "\n" for line in lines)
    with open(folder / "wide.jsonl", "w") as file:
        for budget in range(1, budgets + 1):
            for planner in ("pomcp", "fs-pft"):
                own = {"planner": planner, "options": {"simulations": budget}}
                cell = lines[-1] | {"label": planner, "settings": lines[-1]["settings"] | own}
                file.writelines(json.dumps(cell | {"episode": k}) + "\n" for k in range(5))
    return [
        mpomdp("report", "wide.jsonl", "--against", "pomcp"),
        mpomdp(*study, "long.jsonl", "--episodes", str(episodes)),
    ]


def against_release(repeats: int) -> Rows:
    """Once each, since the release takes minutes."""
    with tempfile.TemporaryDirectory() as scratch:
        release, *folders = (Path(tempfile.mkdtemp(dir=scratch)) for _ in range(4))
        archive = subprocess.check_output(["git", "-C", CHECKOUT, "archive", RELEASE])
        subprocess.run(["tar", "-x", "-C", release], input=archive, check=True)
        found = list(map(_measure, (release, CHECKOUT, CHECKOUT), folders, (1, 1, 0.5)))
    names = "`report --against` on 10,000 cells", "Resuming 200,000 lines with nothing to run"
    for name, old, new, half in zip(names, *found, strict=True):
        before, now, halved = ("{:.1f} s and {:.0f} MB".format(*each) for each in (old, new, half))
        detail = f"{now} against {before}; half the file takes {halved}"
        yield f"{name}, against 0.1.0", f"{old[0] / new[0]:.1f} times", detail
