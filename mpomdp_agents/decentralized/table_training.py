"""REINFORCE (Williams, 1992) on the logarithms of the tables' weights.

A *group* of episodes meets the same luck, and each is credited with its lead over the group's mean.
"""

from typing import NamedTuple

import numpy as np

from mpomdp_agents.auto.effort import WORK_PER_CALL, Effort, UnfitError, step_cost
from mpomdp_agents.auto.learned.network import NO_ACTION
from mpomdp_agents.auto.trial import fresh_seeds, seed_of_step, steps_that_count
from mpomdp_agents.decentralized.table import N_TABLES, Tables, new_tables, weigh
from mpomdp_agents.open_loop.playing import Space, new_space
from mpomdp_envs.compiled import FloatMatrix, Floats, IntMatrix, Rng, Struct
from mpomdp_envs.compiled.functions import compiled
from mpomdp_envs.compiled.rng import draw_seed
from mpomdp_envs.compiled.structs import FloatCube, IntCube, Longs
from mpomdp_envs.model import Model
from mpomdp_envs.runtime import Runtime, calls
from mpomdp_envs.runtime.calls import Rules

_GROUP = 8  # episodes
_UPDATES, _FEWEST_UPDATES = 1500, 300
_LAST_PACE = 0.2  # times the learning rate
_AVERAGING = 0.01  # the weight of an update in the mean of the gradient's squares
_DAMPING, _TINY = 1e-4, 1e-300
_HEAD_START = 2.0  # for the logits of the fixed sequence's actions
_WIDEST = 50  # A product of weights must stay in range.
_ACTION_WORK, _WEIGHT_WORK, _UPDATE_WORK = 4, 15, 100_000


class Pace(NamedTuple):
    name: str
    rate: float
    decay: float  # of the logits, at first. It keeps the agents trying other actions.


# Bold steps leave the sequence's rut. But where rewards are very rare, they lose them altogether.
PACES = Pace("gentle", 0.1, 0.003), Pace("bold", 0.3, 0.02)


class Group(Struct):
    """The first index is for each episode's steps in turn."""

    rows: IntCube  # [step, agent, table]
    scores: FloatCube  # [step, agent, action]: the gradient of the log of the choice's chance
    to_go: FloatMatrix  # [episode, step]
    lengths: Longs


def new_group(model: Model, horizon: int) -> Group:
    return Group(
        rows=np.zeros((_GROUP * horizon, model.n_agents, N_TABLES)),
        scores=np.zeros((_GROUP * horizon, *model.existing_actions.shape)),
        to_go=np.zeros((_GROUP, horizon)),
        lengths=np.zeros(_GROUP),
    )


@compiled
def _draw(weights: Floats, rng: Rng) -> int:
    """An action. It turns the `weights` into the scores of that choice."""
    total = 0.0
    for action in range(len(weights)):
        total += weights[action]
    point, below, scale, chosen = rng.random() * total, 0.0, -1 / total, 0
    for action in range(len(weights)):
        below += weights[action]
        chosen += (below <= point) & (below < total)
        weights[action] *= scale
    weights[chosen] += 1
    return chosen


@compiled
def _play(rules: Rules, tables: Tables, space: Space, seed: int, group: Group, episode: int) -> int:
    seen, states, actions = space.outcome.observations, space.states, space.actions
    to_go, discount, length = group.to_go[episode], 1.0, 0
    space.noise.state = seed
    calls.sample_start(rules, space.noise, states[0])
    calls.observe_start(rules, states[0], seen)
    for agent in range(len(actions)):
        actions[agent] = NO_ACTION
    for step in range(len(to_go)):
        if rules.mask:
            calls.fill_own_mask(rules, seen, space.allowed)
        at = episode * len(to_go) + step
        weigh(tables, step, seen, actions, space.allowed, group.rows[at], group.scores[at])
        for agent in range(len(actions)):
            actions[agent] = _draw(group.scores[at, agent], space.own_rng)
        space.noise.state = seed_of_step(seed, step)
        state, successor = states[step & 1], states[~step & 1]
        reward, ended = calls.step(rules, state, actions, space.noise, successor, space.outcome)
        to_go[step], discount, length = discount * reward, discount * rules.discount, step + 1
        if ended:
            break
    later = 0.0
    for step in range(len(to_go) - 1, -1, -1):
        to_go[step] = later = later + to_go[step] if step < length else 0.0
    return length


@compiled
def add_gradient(
    rules: Rules, tables: Tables, space: Space, seeds: Longs, group: Group, gradient: FloatCube
) -> int:
    """Play a group for each seed. It returns the steps played."""
    to_go, lengths, rows, scores, played = group.to_go, group.lengths, group.rows, group.scores, 0
    for seed in seeds:
        for episode in range(len(to_go)):
            lengths[episode] = _play(rules, tables, space, seed, group, episode)
            played += lengths[episode]
        for step in range(to_go.shape[1]):
            total, count = 0.0, 0
            for episode in range(len(to_go)):
                total, count = total + to_go[episode, step], count + (step < lengths[episode])
            for episode in range(len(to_go)):
                if step >= lengths[episode] or count < 2:
                    continue
                lead, at = to_go[episode, step] - total / count, episode * to_go.shape[1] + step
                for agent in range(len(gradient) * (lead != 0)):
                    for table in range(N_TABLES):
                        row = rows[at, agent, table]
                        for action in range(gradient.shape[2]):
                            gradient[agent, row, action] += lead * scores[at, agent, action]
    return played


def train_tables(
    runtime: Runtime,
    max_cycles: int,
    sequence: IntMatrix,
    pace: Pace,
    effort: Effort,
    random: np.random.Generator,
) -> Tables:
    """It starts from tables that mostly play the `sequence`."""
    model, total, updates = runtime.model, effort.left, 0
    n_agents, n_actions = model.existing_actions.shape
    horizon = steps_that_count(model.discount, max_cycles)
    cost = step_cost(runtime) / 2 + _ACTION_WORK * n_agents * n_actions
    if total < _FEWEST_UPDATES * (group_cost := _GROUP * horizon * cost):
        raise UnfitError("there is too little work to train tables")
    tables, space = new_tables(model, len(sequence)), new_space(runtime)
    space.own_rng.state, group = draw_seed(random), new_group(model, horizon)
    logits, squares = np.zeros((2, *tables.weights.shape))
    logits[:, : len(sequence)] = _HEAD_START * (sequence.T[..., None] == range(n_actions))
    while effort.left > 0:
        np.exp(logits.clip(-_WIDEST, _WIDEST), out=tables.weights)
        seeds = fresh_seeds(random, int(min(total / _UPDATES, WORK_PER_CALL) / group_cost) + 1)
        gradient = np.zeros_like(logits)
        played = add_gradient(runtime.rules, tables, space, seeds, group, gradient)
        runtime.retain(())
        updates, rest, group_cost = updates + 1, effort.left / total, played * cost / len(seeds)
        # RMSProp, so that rows which are seldom met learn as fast as the others.
        squares += max(1 / updates, _AVERAGING) * (gradient**2 - squares)
        step = gradient / (np.sqrt(squares + _DAMPING * squares.mean()) + _TINY)
        logits += pace.rate * (rest + _LAST_PACE) * step - pace.decay * rest * logits
        effort.spend(_UPDATE_WORK + _WEIGHT_WORK * logits.size + played * cost)
    return tables
