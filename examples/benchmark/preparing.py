"""What `auto`'s preparing takes: on two cores, and as a problem grows. Each is in a new process."""

import concurrent.futures
import dataclasses
import multiprocessing
import os
import resource
import runpy
import shutil
import tempfile
import time
import warnings
from pathlib import Path

import platformdirs
from timing import Rows, sized

import mpomdp_agents
import mpomdp_envs

EXAMPLES = Path(__file__).parents[1]
GROWTH_EFFORT = 0.25
# A problem, and then the same with one size ten and a hundred times as large.
GROWING = {
    "agents": ("Fence", {}, "n_agents", 10),
    "steps": ("Fence", {"n_agents": 10, "discount": 1}, "max_cycles", 20),
    "entries in the state": ("MARS", {"n_agents": 2, "size": 40}, "n_rocks", 8),
    "values for each entry": ("FFG", {"n_agents": 10}, "n_levels", 3),
}
SHARED = {
    "ringers, compiled": ("unguided/ringers.py", {}),
    "shops, in Python": ("first_contact/shops.py", {"guided": False}),
    "mill, compiled": ("unguided/mill.py", {}),
}


def _prepare(problem: str, options: dict, effort: float, threads: int) -> tuple[float, float, str]:
    """Its seconds, the process's peak megabytes, and after a full effort its best guide's score."""
    warnings.simplefilter("ignore", mpomdp_agents.UnprovenWarning)
    if problem.endswith(".py"):
        env = mpomdp_envs.make(runpy.run_path(str(EXAMPLES / problem))["build"](**options))
    else:
        env = mpomdp_envs.make(problem, **options)
    env = mpomdp_envs.make(dataclasses.replace(env.model, guide=None))
    started = time.perf_counter()
    given = {"prepare": sized(effort, 0.01), "threads": threads}
    mpomdp_agents.make("auto", env, **given)
    seconds, score = time.perf_counter() - started, ""
    if given["prepare"] == 1:
        guide = mpomdp_agents.make("auto-guide", env, seed=0, **given)
        result = mpomdp_agents.evaluate(env, lambda _: guide, episodes=500, progress=False)
        score = f"{guide.method} earns {result.mean:.1f} ± {result.ci:.1f}"
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000, score


class Preparer:
    """With a cache of its own, which has the user's machine code but nothing prepared."""

    def __enter__(self):
        self.folder = tempfile.TemporaryDirectory()
        usual = os.environ.get("MPOMDP_CACHE_DIR") or platformdirs.user_cache_dir("mpomdp")
        if os.path.isdir(usual):
            unwanted = shutil.ignore_patterns("prepared")
            shutil.copytree(usual, self.folder.name, ignore=unwanted, dirs_exist_ok=True)
        return self

    def __exit__(self, *error) -> None:
        self.folder.cleanup()

    def __call__(self, *arguments) -> tuple[float, float, str]:
        shutil.rmtree(Path(self.folder.name, "prepared"), ignore_errors=True)
        context = multiprocessing.get_context("spawn")
        with concurrent.futures.ProcessPoolExecutor(1, context, _use, (self.folder.name,)) as pool:
            return pool.submit(_prepare, *arguments).result()


def _use(cache: str) -> None:
    os.environ["MPOMDP_CACHE_DIR"] = cache


def two_cores(repeats: int) -> Rows:
    """Two separate preparations at once show how much the machine's second core is worth."""
    with (
        Preparer() as prepare,
        Preparer() as beside,
        concurrent.futures.ThreadPoolExecutor() as pool,
    ):
        for title, problem in [*SHARED.items()][: sized(None, 1)]:

            def both(effort: float, problem=problem) -> float:
                return max(pool.map(lambda each: each(*problem, effort, 1)[0], (prepare, beside)))

            both(0.06)  # It compiles.
            (one, _, score), (two, _, other) = (prepare(*problem, 1, n) for n in (1, 2))
            yield (
                f"Preparing with `threads=2`, {title}",
                f"{one / two:.2f} times faster, of {2 * one / both(1):.2f} that the machine gives",
                f"{two:.0f} s against {one:.0f} s; {other} against {score}",
            )


def growth(repeats: int) -> Rows:
    with Preparer() as prepare:
        for title, (problem, fixed, name, size) in [*GROWING.items()][: sized(None, 1)]:
            sizes = sized((size, 10 * size, 100 * size), (size,))
            prepare(problem, fixed | {name: size}, 0.06, 1)
            found = [prepare(problem, fixed | {name: n}, GROWTH_EFFORT, 1) for n in sizes]
            yield (
                f"Preparing with more {title}, {problem} with {name} of {sizes}",
                ", ".join(f"{seconds:.0f} s" for seconds, _, _ in found),
                ", ".join(f"{megabytes:.0f} MB" for _, megabytes, _ in found),
            )
