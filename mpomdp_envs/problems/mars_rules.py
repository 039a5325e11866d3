"""The rules of multi-agent RockSample. The state is each rover's x and y, then each rock."""

from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from mpomdp_envs.compiled import (
    BoolMatrix,
    FloatMatrix,
    Floats,
    IntMatrix,
    Ints,
    Outcome,
    Rng,
    Struct,
    kernel,
)
from mpomdp_envs.compiled.indexing import unsigned
from mpomdp_envs.compiled.structs import ArrayOf
from mpomdp_envs.problems.grid import (
    EAST,
    NORTH,
    OWN_X,
    OWN_Y,
    SIGNAL,
    SOUTH,
    WEST,
    place_agents,
    position_agrees,
    report,
)

SAMPLE, FIRST_SENSE = 4, 5
NO_READING, READS_GOOD, READS_BAD = range(3)
NO_ROCK = -1
# What an action comes to: one of the four moves, a sample, or one of these.
NOTHING, FUTILE, EXIT = range(FIRST_SENSE, FIRST_SENSE + 3)
_EASTWARD = np.array([0, 1, 0, -1, 0, 0, 0, 1])
_NORTHWARD = np.array([1, 0, -1, 0, 0, 0, 0, 0])
_Effects = Annotated[NDArray[np.uint8], ArrayOf(np.uint8, 3)]


class Mars(Struct):
    size: int
    rocks: IntMatrix  # [rock, x or y]
    rock_at: IntMatrix  # [x, y], with a column for rovers that have left
    start_rows: Ints
    accuracy: FloatMatrix  # of the sensor, by [|dx|, |dy|]
    exit_reward: float
    rock_reward: float
    effects: _Effects  # [x, y, action], with one entry for all sensing
    rewards: Floats  # by effect
    masked: bool
    powers: Floats  # of the discount
    west_to_east: Ints  # the rocks


def effect_table(rock_at: IntMatrix) -> _Effects:
    """A step looks effects up, because a branch on a random action is often mispredicted."""
    size = rock_at.shape[1]
    effects = np.tile(np.arange(FIRST_SENSE + 1, dtype=np.uint8), (size + 1, size, 1))
    effects[:, size - 1, NORTH] = effects[:, 0, SOUTH] = effects[0, :, WEST] = FUTILE
    effects[rock_at == NO_ROCK, SAMPLE] = FUTILE
    effects[size - 1, :, EAST] = EXIT
    effects[size] = NOTHING
    return effects


def effect_rewards(penalty: float, exit_reward: float) -> list[float]:
    """A sample's reward depends on the rock, and is not listed."""
    return [0.0] * FUTILE + [0.0 - penalty, exit_reward]


@kernel
def effect_of(params: Mars, x: int, y: int, action: int) -> int:
    return params.effects[unsigned(x), unsigned(y), unsigned(min(action, FIRST_SENSE))]


@kernel
def sensor_accuracy(params: Mars, x: int, y: int, rock: int) -> float:
    return params.accuracy[abs(x - params.rocks[rock, 0]), abs(y - params.rocks[rock, 1])]


@kernel
def good_reading_chance(params: Mars, state: Ints, rover: int, rock: int) -> float:
    accuracy = sensor_accuracy(params, state[2 * rover], state[2 * rover + 1], rock)
    return abs(1 - state[2 * len(params.start_rows) + rock] - accuracy)


@kernel
def start(params: Mars, rng: Rng, state: Ints) -> None:
    n_rovers = len(params.start_rows)
    for rover in range(n_rovers):
        state[2 * rover] = 0
        state[2 * rover + 1] = params.start_rows[rover]
    for entry in range(2 * n_rovers, len(state)):
        state[entry] = rng.integers(2)


@kernel
def start_given(params: Mars, observations: IntMatrix, rng: Rng, state: Ints) -> None:
    start(params, rng, state)
    place_agents(observations, state)


@kernel
def step(
    params: Mars, state: Ints, actions: Ints, rng: Rng, next_state: Ints, outcome: Outcome
) -> tuple[float, bool]:
    n_rovers, size = len(actions), params.size
    for entry in range(len(state)):
        next_state[entry] = state[entry]
    total, all_left = 0.0, True
    for rover in range(n_rovers):
        x, y, action = state[2 * rover], state[2 * rover + 1], actions[rover]
        effect = effect_of(params, x, y, action)
        x, y, reward = x + _EASTWARD[effect], y + _NORTHWARD[effect], params.rewards[effect]
        next_state[2 * rover], next_state[2 * rover + 1] = x, y
        if effect == SAMPLE:
            entry = 2 * n_rovers + params.rock_at[x, y]
            reward = params.rock_reward if next_state[entry] else -params.rock_reward
            next_state[entry] = 0
        if outcome.wants_terms:
            outcome.terms[rover] = reward
        total += reward
        all_left &= x == size

    if outcome.wants_observations:
        for rover in range(n_rovers):
            # Every rover draws, so that one rover's action does not shift the others' noise.
            draw, rock, reading = rng.random(), actions[rover] - FIRST_SENSE, NO_READING
            if rock >= 0 and next_state[2 * rover] < size:
                reading = READS_BAD - (draw < good_reading_chance(params, next_state, rover, rock))
            report(outcome.observations, rover, reading, next_state)
    return total, all_left


@kernel
def likelihood(
    params: Mars, agents: Ints, observations: IntMatrix, state: Ints, actions: Ints
) -> float:
    probability = 1.0
    for rover in agents:
        reading, rock = observations[rover, SIGNAL], actions[rover] - FIRST_SENSE
        senses = rock >= 0 and state[2 * rover] < params.size
        if senses == (reading == NO_READING) or not position_agrees(observations, rover, state):
            return 0.0
        if senses:
            good = good_reading_chance(params, state, rover, rock)
            probability *= good if reading == READS_GOOD else 1 - good
    return probability


@kernel
def mask(params: Mars, observations: IntMatrix, allowed: BoolMatrix) -> None:
    for rover in range(len(observations)):
        x, y = observations[rover, OWN_X], observations[rover, OWN_Y]
        if x == params.size:
            for action in range(allowed.shape[1]):
                allowed[rover, action] = action == EAST
        else:
            for action in range(FIRST_SENSE):
                allowed[rover, action] = effect_of(params, x, y, action) != FUTILE


@kernel
def rollout(params: Mars, state: Ints, rng: Rng, actions: Ints) -> None:
    n_rovers, n_actions = len(actions), FIRST_SENSE + len(params.rocks)
    for rover in range(n_rovers):
        x, y = state[2 * rover], state[2 * rover + 1]
        rock = params.rock_at[unsigned(x), unsigned(y)]
        if x == params.size:
            action = EAST
        elif rock != NO_ROCK and state[2 * n_rovers + rock]:
            action = SAMPLE
        else:
            action = rng.integers(n_actions)
            while params.masked and effect_of(params, x, y, action) == FUTILE:
                action = rng.integers(n_actions)
        actions[rover] = action
