"""Model files for tests, and dense views of what they load as."""

import itertools
import math
import os
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
from places import ROOT

import mpomdp_envs
from mpomdp_envs.tabular.rewards import reward_of
from mpomdp_envs.tabular.rows import as_matrix

TIGER = ROOT / "examples" / "models" / "tiger.pomdp"
PUMP = TIGER.with_name("pump.dpomdp")


class Dense(NamedTuple):
    start: np.ndarray
    transitions: np.ndarray  # [action, state, next state]
    observations: np.ndarray  # [action, next state, observation]
    rewards: np.ndarray  # [action, state, next state, observation]


def public(name):
    if not os.environ.get("MPOMDP_MODELS"):
        pytest.skip("MPOMDP_MODELS does not name the folder of public model files")
    return Path(os.environ["MPOMDP_MODELS"], name)


def load_text(folder, text, **options):
    path = folder / "model.txt"
    path.write_bytes(text if isinstance(text, bytes) else text.encode())
    return mpomdp_envs.load(path, **options)


def dense(env):
    tables = env.model.params
    n_actions, n_states = math.prod(tables.n_actions), tables.n_states
    shape = (n_actions, n_states, n_states, math.prod(tables.n_observations))
    rewards = [
        reward_of(tables.rewards, a * n_states + s, a, s, after, o)
        for a, s, after, o in itertools.product(*map(range, shape))
    ]
    return Dense(
        as_matrix(tables.start).toarray()[0],
        as_matrix(tables.transitions).toarray().reshape(shape[:3]),
        as_matrix(tables.observations).toarray().reshape(n_actions, n_states, -1),
        np.reshape(rewards, shape),
    )


def assert_same(actual, expected, tolerance=1e-12):
    for name, ours, theirs in zip(Dense._fields, actual, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=tolerance, err_msg=name)


def random_file(seed, discount=0.9):
    """A file that uses the syntax at random, and its tables from plain assignments to arrays."""
    rng = np.random.default_rng(seed)
    team = seed % 2 == 1
    axes = {
        letter: rng.integers(1 if team else 2, 4, 2 if team and letter != "s" else 1).tolist()
        for letter in "sao"
    }
    n_states, n_actions, n_observations = (math.prod(axes[letter]) for letter in "sao")
    tables = {
        "T": np.zeros((n_actions, n_states, n_states)),
        "O": np.zeros((n_actions, n_states, n_observations)),
        "R": np.zeros((n_actions, n_states, n_states, n_observations)),
    }
    layouts = {"T": "ass", "O": "aso", "R": "asso"}
    start, sign = rng.dirichlet(np.ones(n_states)), rng.choice([1, -1])

    def declare(letter):
        return "\n".join(" ".join(f"{letter}{i}" for i in range(n)) for n in axes[letter])

    def spell(values):
        return "\n".join(" ".join(map(repr, row)) for row in np.atleast_2d(values).tolist())

    def pick(letter):
        sizes = axes[letter]
        joint = np.arange(math.prod(sizes)).reshape(sizes)
        if rng.random() < 0.3:
            index = int(rng.integers(joint.size))
            return ("*", joint.ravel()) if rng.random() < 0.6 else (str(index), [index])
        parts = [slice(None) if rng.random() < 0.2 else int(rng.integers(n)) for n in sizes]
        words = ["*" if p == slice(None) else f"{rng.choice([letter, ''])}{p}" for p in parts]
        return " ".join(words), np.ravel(joint[tuple(parts)])

    def write(table, words, data):
        lines.append(f"{table}: {' : '.join(words)}{' :' if team else ''}{data}")

    lines = ["agents: 2"] * team + [
        f"discount: {discount}\nvalues: {'reward' if sign > 0 else 'cost'}\nstates: {declare('s')}",
        f"start:\n{spell(start)}\nactions:\n{declare('a')}\nobservations:\n{declare('o')}",
    ]
    for name in rng.choice(list(tables), 25):
        table, layout = tables[name], layouts[name]
        words, indices = zip(*map(pick, layout[: len(layout) - rng.integers(3)]), strict=True)
        shape, form = table.shape[len(words) :], rng.random()
        if name == "R":
            values = rng.integers(-3, 4, shape).astype(float)
            data, values = spell(values), sign * values
        elif shape and form < 0.2:
            data, values = "uniform", 1 / shape[-1]
        elif len(shape) == 2 and name == "T" and form < 0.5:
            data, values = "identity", np.eye(n_states)
        else:
            values = rng.integers(2, size=shape) * rng.random(shape) / table.shape[-1]
            data = spell(values)
        table[np.ix_(*indices)] = values
        write(name, words, ("\n" if shape else " ") + data)
    for name in "TO":  # One more value, or a whole row, makes each row a distribution.
        for action, state in np.ndindex(n_actions, n_states):
            row = tables[name][action, state]
            if row[:-1].sum() > 1:
                row[:] = rng.dirichlet(np.ones(len(row)))
                write(name, (str(action), str(state)), f"\n{spell(row)}")
            elif abs(row.sum() - 1) > 1e-15:
                row[-1] = 1 - row[:-1].sum()
                write(name, map(str, (action, state, len(row) - 1)), f" {spell(row[-1])}")
    return "\n".join(lines), Dense(start, *tables.values())


def brute_force(tables, discount, steps):
    """The optimal value, from the whole tree of actions and observations."""
    start, transitions, observations, rewards = tables
    expected = np.einsum("ast,ato,asto->as", transitions, observations, rewards)

    def value(belief, left):
        totals = expected @ belief
        for action in range(len(totals) if left > 1 else 0):
            children = (belief @ transitions[action]) * observations[action].T
            totals[action] += discount * sum(value(c, left - 1) for c in children if c.any())
        return totals.max()

    return value(start, steps)
