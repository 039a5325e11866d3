"""The vector environment against SuperSuit's. In CPU time, resets included."""

import functools
import time

import gymnasium
import numpy as np
from timing import Rows, medians, sized

import mpomdp_envs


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
