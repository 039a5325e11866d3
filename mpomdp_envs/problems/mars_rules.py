"""The rules of multi-agent RockSample. The state is each rover's x and y, then each rock.

With a fresh map, the state, every observation and the guide's memory all end with each rock's x
and y. Kernels take any of these as `known`.
"""

from typing import Annotated, Any

import numpy as np
from numba.extending import overload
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
from mpomdp_envs.compiled.indexing import copy_from, unsigned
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
    report_positions,
)

SAMPLE, FIRST_SENSE = 4, 5
NO_READING, READS_GOOD, READS_BAD = range(3)
NO_ROCK = -1
OWN_MAP = 3  # where a fresh map begins in an observation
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


class FreshMars(Mars):
    """Each episode has its own map, which takes the place of `rocks` and `rock_at`."""

    own_maps: bool  # Only its presence counts. It survives where kernels run as plain Python.


def is_fresh(params: Mars) -> bool:
    return hasattr(params, "own_maps")


@overload(is_fresh, jit_options={"forceinline": True})
def _compiled_is_fresh(params):  # type: ignore[no-untyped-def]
    """Known when a kernel is compiled, so a fixed map pays nothing for the other kind."""
    fresh = params == FreshMars._numba_type_
    return lambda params: fresh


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
def rock_cell(params: Mars, rock: int, known: Any) -> tuple[int, int]:
    if known is not None:  # noqa: SIM102  Numba drops the branch only if this test stands alone.
        if is_fresh(params):
            entry = unsigned(len(known) - params.rocks.size + 2 * rock)
            return np.int32(known[entry]), np.int32(known[unsigned(entry + 1)])  # type: ignore[return-value]
    return params.rocks[rock, 0], params.rocks[rock, 1]


@kernel
def rock_under(params: Mars, x: int, y: int, known: Any) -> int:
    if not is_fresh(params):
        return params.rock_at[unsigned(x), unsigned(y)]
    for rock in range(len(params.rocks)):
        if rock_cell(params, rock, known) == (x, y):
            return rock
    return NO_ROCK


@kernel
def copy_map(params: Mars, source: Any, target: Any) -> None:
    for back in range(1, params.rocks.size * is_fresh(params) + 1):
        target[len(target) - back] = source[len(source) - back]


@kernel
def effect_of(params: Mars, x: int, y: int, action: int, known: Any = None) -> int:
    effect = params.effects[unsigned(x), unsigned(y), unsigned(min(action, FIRST_SENSE))]
    if known is not None:  # noqa: SIM102
        if is_fresh(params) and effect == SAMPLE and rock_under(params, x, y, known) == NO_ROCK:
            return FUTILE
    return effect


@kernel
def sensor_accuracy(params: Mars, x: int, y: int, rock: int, known: Any = None) -> float:
    rock_x, rock_y = rock_cell(params, rock, known)
    return params.accuracy[abs(x - rock_x), abs(y - rock_y)]


@kernel
def good_reading_chance(params: Mars, state: Ints, rover: int, rock: int) -> float:
    accuracy = sensor_accuracy(params, state[2 * rover], state[2 * rover + 1], rock, state)
    return abs(1 - state[2 * len(params.start_rows) + rock] - accuracy)


@kernel
def _draw_map(params: Mars, rng: Rng, state: Ints) -> None:
    """Distinct cells away from the starts, all sets equally likely, numbered from west to east."""
    size, rows = params.size, params.start_rows
    free, needed = size * size - 1, len(params.rocks)
    for rover in range(1, len(rows)):
        free -= rows[rover] != rows[rover - 1]
    for cell in range(size * size):
        if needed > 0 and not (cell < size and cell in rows):
            if rng.integers(free) < needed:
                entry = len(state) - 2 * needed
                state[entry], state[entry + 1] = cell // size, cell % size
                needed -= 1
            free -= 1


@kernel
def _place_rovers_and_draw_rocks(params: Mars, rng: Rng, state: Ints) -> None:
    n_rovers = len(params.start_rows)
    for rover in range(n_rovers):
        state[2 * rover] = 0
        state[2 * rover + 1] = params.start_rows[rover]
    for rock in range(len(params.rocks)):
        state[2 * n_rovers + rock] = rng.integers(2)


@kernel
def start(params: Mars, rng: Rng, state: Ints) -> None:
    _place_rovers_and_draw_rocks(params, rng, state)
    if is_fresh(params):
        _draw_map(params, rng, state)


@kernel
def start_given(params: Mars, observations: IntMatrix, rng: Rng, state: Ints) -> None:
    _place_rovers_and_draw_rocks(params, rng, state)
    place_agents(observations, state)
    copy_map(params, observations[0], state)


@kernel
def _report_map(params: Mars, state: Ints, observations: IntMatrix) -> None:
    if is_fresh(params):
        for rover in range(len(observations)):
            copy_map(params, state, observations[rover])


@kernel
def first_observations(params: Mars, state: Ints, observations: IntMatrix) -> None:
    report_positions(params, state, observations)
    _report_map(params, state, observations)


@kernel
def step(
    params: Mars, state: Ints, actions: Ints, rng: Rng, next_state: Ints, outcome: Outcome
) -> tuple[float, bool]:
    n_rovers, size = len(actions), params.size
    copy_from(2 * n_rovers, state, next_state)
    total, all_left = 0.0, True
    for rover in range(n_rovers):
        x, y, action = state[2 * rover], state[2 * rover + 1], actions[rover]
        effect = effect_of(params, x, y, action, state)
        x, y, reward = x + _EASTWARD[effect], y + _NORTHWARD[effect], params.rewards[effect]
        next_state[2 * rover], next_state[2 * rover + 1] = x, y
        if effect == SAMPLE:
            entry = 2 * n_rovers + rock_under(params, x, y, state)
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
        _report_map(params, next_state, outcome.observations)
    return total, all_left


@kernel
def _map_agrees(params: Mars, observations: IntMatrix, rover: int, state: Ints) -> bool:
    same, first = True, len(state) - params.rocks.size
    for entry in range(params.rocks.size):
        same &= observations[rover, OWN_MAP + entry] == state[first + entry]
    return same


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
        if is_fresh(params) and not _map_agrees(params, observations, rover, state):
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
            own = observations[rover]
            for action in range(FIRST_SENSE):
                allowed[rover, action] = effect_of(params, x, y, action, own) != FUTILE


@kernel
def rollout(params: Mars, state: Ints, rng: Rng, actions: Ints) -> None:
    n_rovers, n_actions = len(actions), FIRST_SENSE + len(params.rocks)
    for rover in range(n_rovers):
        x, y = state[2 * rover], state[2 * rover + 1]
        rock = rock_under(params, x, y, state)
        if x == params.size:
            action = EAST
        elif rock != NO_ROCK and state[unsigned(2 * n_rovers + rock)]:
            action = SAMPLE
        else:
            action = rng.integers(n_actions)
            while params.masked and effect_of(params, x, y, action, state) == FUTILE:
                action = rng.integers(n_actions)
        actions[rover] = action
