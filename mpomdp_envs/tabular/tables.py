"""The rules of a problem that is given by tables. A state or an observation is one index."""

import math
from collections.abc import Sequence

import numpy as np

from mpomdp_envs.compiled import IntMatrix, Ints, Outcome, Rng, Struct, kernel
from mpomdp_envs.tabular.rewards import Rewards, reward_of
from mpomdp_envs.tabular.rows import Rows, column_chance, sample_column


class Tables(Struct):
    n_states: int
    n_actions: Ints  # by agent
    n_observations: Ints
    observation_parts: IntMatrix  # [joint observation, agent]
    start: Rows  # one row
    transitions: Rows
    observations: Rows  # by the action and the state after it
    rewards: Rewards


def all_joint(sizes: Sequence[int]) -> IntMatrix:
    """[joint index, agent]: each agent's part, with the last agent counting fastest."""
    strides = [math.prod(sizes[agent + 1 :]) for agent in range(len(sizes))]
    return (np.arange(math.prod(sizes))[:, None] // strides % sizes).astype(np.int32)


@kernel
def _joint_action(tables: Tables, actions: Ints) -> int:
    joint = 0
    for agent in range(len(actions)):
        joint = joint * tables.n_actions[agent] + actions[agent]
    return joint


@kernel
def start(tables: Tables, rng: Rng, state: Ints) -> None:
    state[0] = sample_column(tables.start, 0, rng)


@kernel
def step(
    tables: Tables, state: Ints, actions: Ints, rng: Rng, next_state: Ints, outcome: Outcome
) -> tuple[float, bool]:
    action, before = _joint_action(tables, actions), state[0]
    origin = action * tables.n_states
    after = sample_column(tables.transitions, origin + before, rng)
    next_state[0] = after
    observation = 0
    if outcome.wants_observations or tables.rewards.uses_observation:
        observation = sample_column(tables.observations, origin + after, rng)
        for agent in range(len(actions)):
            outcome.observations[agent, 0] = tables.observation_parts[observation, agent]
    return reward_of(tables.rewards, origin + before, action, before, after, observation), False


@kernel
def likelihood(
    tables: Tables, agents: Ints, observations: IntMatrix, state: Ints, actions: Ints
) -> float:
    rows, parts = tables.observations, tables.observation_parts
    pair = _joint_action(tables, actions) * tables.n_states + state[0]
    if len(agents) == len(actions):
        joint = 0
        for agent in range(len(actions)):
            joint = joint * tables.n_observations[agent] + observations[agent, 0]
        return column_chance(rows, pair, joint)

    row, total = rows.row_of[pair], 0.0
    for run in range(rows.first_run[row], rows.first_run[row + 1]):
        for joint in range(rows.column[run], rows.column[run] + rows.length[run]):
            agrees = True
            for agent in agents:
                agrees &= parts[joint, agent] == observations[agent, 0]
            total += rows.chance[run] * agrees
    return total
