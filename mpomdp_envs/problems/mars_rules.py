"""The rules of multi-agent RockSample. The state is each rover's x and y, then each rock."""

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
from mpomdp_envs.indexing import unsigned
from mpomdp_envs.problems.grid import (
    EAST,
    NORTH,
    OWN_X,
    OWN_Y,
    SIGNAL,
    SOUTH,
    WEST,
    moved,
    place_agents,
    position_agrees,
    report,
)

SAMPLE, FIRST_SENSE = 4, 5
NO_READING, READS_GOOD, READS_BAD = range(3)
NO_ROCK = -1


class Mars(Struct):
    size: int
    rocks: IntMatrix  # [rock, x or y]
    rock_at: IntMatrix  # [x, y], with a column for rovers that have left
    start_rows: Ints
    accuracy: FloatMatrix  # of the sensor, by [|dx|, |dy|]
    exit_reward: float
    rock_reward: float
    penalty: float
    masked: bool
    powers: Floats  # of the discount
    west_to_east: Ints  # the rocks


@kernel
def is_futile(params: Mars, x: int, y: int, action: int) -> bool:
    """Whether a rover on the map would hit an edge, or sample an empty cell."""
    return (
        ((action == NORTH) & (y == params.size - 1))
        | ((action == SOUTH) & (y == 0))
        | ((action == WEST) & (x == 0))
        | ((action == SAMPLE) & (params.rock_at[unsigned(x), unsigned(y)] == NO_ROCK))
    )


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
        # Arithmetic, because a branch on a random action is often mispredicted.
        present, futile = x < size, is_futile(params, x, y, action)
        acts = present & (not futile)
        to_x, to_y = moved(x, y, action)
        x, y = x + acts * (to_x - x), y + acts * (to_y - y)
        next_state[2 * rover], next_state[2 * rover + 1] = x, y
        reward = params.exit_reward * (acts & (x == size)) - params.penalty * (present & futile)
        if acts & (action == SAMPLE):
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
                allowed[rover, action] = not is_futile(params, x, y, action)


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
            while params.masked and is_futile(params, x, y, action):
                action = rng.integers(n_actions)
        actions[rover] = action
