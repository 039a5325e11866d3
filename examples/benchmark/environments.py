"""What a learner waits for: a step of the environments. All in CPU time, resets included."""

import functools
import io
import json
import os
import statistics
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

import gymnasium
import numpy as np
from result_files import CHECKOUT, RELEASE
from timing import Rows, medians, sized

import mpomdp_envs

TEAMS = [("FFG", 4), ("FFG", 6), ("MARS", 4), ("MARS", 6), ("CaptureTarget", 4)]
TEAMS += [("CaptureTarget", 6), ("FFG", 64)]
STEPS = 2000


def seconds_per_step(problem: str, n_agents: int) -> float:
    env, rng = mpomdp_envs.make(problem, n_agents=n_agents), np.random.default_rng(0)
    rows = rng.integers(env.model.n_actions, size=(STEPS, n_agents)).tolist()
    script = [dict(zip(env.possible_agents, row, strict=True)) for row in rows]
    env.reset(seed=0)
    env.step(script[0])
    started = time.process_time()
    for actions in script:
        if not env.agents:
            env.reset()
        env.step(actions)
    return (time.process_time() - started) / STEPS


def _steps_of(folder: Path | str, repeats: int) -> list[float]:
    """Measured by this file in a process that imports the packages from `folder`."""
    command, variables = [sys.executable, __file__, str(repeats)], {"PYTHONPATH": str(folder)}
    origin, seconds = json.loads(subprocess.check_output(command, env=os.environ | variables))
    if not Path(origin).resolve().is_relative_to(Path(folder).resolve()):
        raise RuntimeError(f"expected the packages in {folder}, but measured {origin}")
    return seconds


def steps_against_release(repeats: int) -> Rows:
    archive = subprocess.check_output(["git", "-C", CHECKOUT, "archive", RELEASE, "mpomdp_envs"])
    with tempfile.TemporaryDirectory() as release, tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(release, filter="data")
        before, now = _steps_of(release, repeats), _steps_of(CHECKOUT, repeats)
    for (problem, n_agents), old, new in zip(TEAMS, before, now, strict=True):
        yield (
            f"`step` of the parallel view against 0.1.0, {problem} {n_agents}",
            f"{old / new:.1f} times",
            f"{new * 1e6:.1f} against {old * 1e6:.0f} µs",
        )


def _seconds_per_copy(envs, script: np.ndarray, copies: int) -> float:
    started = time.process_time()
    for actions in script:
        envs.step(actions)
    return (time.process_time() - started) / (len(script) * copies)


def vector_against_supersuit(repeats: int) -> Rows:
    import supersuit

    copies = sized(1024, 4)
    script = np.random.default_rng(0).integers(2, size=(100, copies, 16))
    for observations in ("raw", "features"):
        options = {"observations": observations}
        native = gymnasium.make_vec(
            "mpomdp/FFG-16-v0", copies, per_agent=True, autoreset_mode="SameStep", **options
        )
        rows = supersuit.pettingzoo_env_to_vec_env_v1(mpomdp_envs.make("FFG-16", **options))
        rows = supersuit.concat_vec_envs_v1(rows, copies)
        native.reset(seed=0)
        rows.reset(seed=0)
        ours, theirs = medians(
            repeats,
            functools.partial(_seconds_per_copy, native, script, copies),
            functools.partial(_seconds_per_copy, rows, script[:10].reshape(10, -1), copies),
        )
        yield (
            f"Vector environment by agent against SuperSuit's, FFG 16, {observations}",
            f"{theirs / ours:.0f} times",
            f"{1 / ours:,.0f} against {1 / theirs:,.0f} steps/s, {copies:,} copies",
        )


if __name__ == "__main__":
    rounds = [[seconds_per_step(*team) for team in TEAMS] for _ in range(int(sys.argv[1]))]
    typical = [statistics.median(column) for column in zip(*rounds, strict=True)]
    print(json.dumps([mpomdp_envs.__file__, typical]))
