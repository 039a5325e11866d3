"""A `-v0` id gives the same episode from the same seed and actions, in every release.

The digests are from version 0.1.0. Never change one: other rules get another id.
"""

import hashlib
import json

import gymnasium
import numpy as np
import pettingzoo
import pytest
from places import ROOT

import mpomdp_envs

RELEASED = json.loads((ROOT / "tests/released/episodes.json").read_text())
SEEDS = [0, 1, None, None, 2**31 - 1, 2**100]
PROBLEMS = [
    ("FFG", {}),
    ("FFG", {"n_agents": 67, "n_levels": 4}),
    ("FFG", {"n_agents": 1}),
    ("MARS", {}),
    ("MARS", {"n_agents": 6, "size": 6, "n_rocks": 9, "layout_seed": 5, "mask": False}),
    ("CaptureTarget", {}),
    ("CaptureTarget", {"n_agents": 6, "size": 4, "flicker": 0}),
]


class Walk(mpomdp_envs.PythonModel):
    n_actions, observation_sizes = (2, 3), (4, 4)

    def start(self, rng):
        return int(rng.integers(100))

    def step(self, state, actions, rng):
        return state + sum(actions), rng.integers(4, size=2), state + rng.random(), False


def scripted(step, sizes):
    """Varied actions that come from no generator."""
    index = np.arange(np.size(sizes)).reshape(np.shape(sizes))
    return (step * step * 7 + index * (step + 3) + step // 3) % np.asarray(sizes)


def in_parallel(env):
    for seed in SEEDS:
        yield env.reset(seed=seed)[0], env.state()
        step = 0
        while env.agents:
            actions = scripted(step := step + 1, env.model.n_actions).tolist()
            yield env.step(dict(zip(env.agents, actions, strict=True))), env.state()


def as_a_team(env):
    for seed in SEEDS:
        yield env.reset(seed=seed)
        step, ended = 0, False
        while not ended:
            result = env.step(scripted(step := step + 1, env.action_space.nvec))
            ended = result[2] or result[3]
            yield result


def as_a_vector(env):
    for seed in [*SEEDS, [4, 5, 6]]:
        yield env.reset(seed=seed), env.state()
        for step in range(60):
            yield env.step(scripted(step, [env.single_action_space.nvec] * 3)), env.state()


def episodes_of(case):
    if case == "python":
        return in_parallel(mpomdp_envs.make(Walk()))
    if case == "file":
        return in_parallel(mpomdp_envs.load(ROOT / "examples/models/pump.dpomdp"))
    view, index = case.split()
    problem, options = PROBLEMS[int(index)]
    name = f"mpomdp/{problem}-v0"
    if view == "parallel":
        return in_parallel(pettingzoo.make("parallel", name, **options))
    if view == "team":
        return as_a_team(gymnasium.make(name, **options))
    return as_a_vector(gymnasium.make_vec(name, 3, **options))


def digest(case):
    text = json.dumps(list(episodes_of(case)), default=lambda value: value.tolist())
    return hashlib.sha256(text.encode()).hexdigest()[:24]


CASES = [f"{view} {k}" for view in ("parallel", "team", "vector") for k in range(len(PROBLEMS))]
CASES += ["python", "file"]


@pytest.mark.parametrize("case", CASES)
def test_the_episodes_are_those_of_the_first_release(case):
    assert digest(case) == RELEASED[case]
