"""A user's folder, with modules that are written and edited while the process lives."""

import importlib
import sys
import textwrap

import pytest

PAYING = """
import mpomdp_envs

PRIZE = {prize}

class Paying(mpomdp_envs.PythonModel):
    n_actions, observation_sizes, max_cycles = [1], [1], 1

    def start(self, rng):
        return 0

    def step(self, state, actions, rng):
        return 0, [0], PRIZE, False
"""
PAYING_KERNELS = """
import mpomdp_envs
from mpomdp_envs.compiled import Struct, kernel

PRIZE = {prize}

class Empty(Struct):
    unused: int

@kernel
def start(params, rng, state):
    state[{index}] = 0

@kernel
def step(params, state, actions, rng, next_state, outcome):
    return float(PRIZE), False

def model():
    sizes = dict(n_actions=[1], observation_sizes=[[1]], state_sizes=[1], max_cycles=1)
    return mpomdp_envs.Model(name="Paying", params=Empty(), start=start, step=step, **sizes)
"""
ALWAYS = "def policy(env):\n    return lambda observations: dict.fromkeys(observations, {action})\n"


@pytest.fixture
def write(tmp_path, monkeypatch):
    """Writes a file into the current folder, from which modules can be imported."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def write(name, text):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(textwrap.dedent(text))
        importlib.invalidate_caches()

    yield write
    for name, module in list(sys.modules.items()):
        if str(vars(module).get("__file__")).startswith(str(tmp_path)):
            del sys.modules[name]
