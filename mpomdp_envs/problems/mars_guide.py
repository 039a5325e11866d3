"""MARS's guide: know each rock's exact odds, and share the rocks out from west to east."""

from mpomdp_envs.compiled import Floats, IntMatrix, Ints, Rng, kernel
from mpomdp_envs.model import Guide
from mpomdp_envs.problems.grid import EAST, NORTH, OWN_X, OWN_Y, SIGNAL, SOUTH, WEST
from mpomdp_envs.problems.mars_rules import (
    FIRST_SENSE,
    NO_READING,
    NO_ROCK,
    READS_GOOD,
    SAMPLE,
    Mars,
    copy_map,
    rock_cell,
    rock_under,
    sensor_accuracy,
)

# Tuned by a random search on layouts other than the standard ones.
_HOPELESS = 0.16  # A rock with a lower chance of being good is ignored.
_WORTH_DRIVING = 0.75  # Below this chance, sense before driving to it.
_WORTH_SAMPLING = 0.85
_SENSING_STEPS = 2.9  # What the doubt about a rock is taken to cost.
_LATER_ROCK = 0.2  # The worth of each good rock further east, in rock rewards.
_STEP_ASIDE = 0.029  # What each step aside costs in reaching those rocks, in rock rewards.
_PULL = 0.4  # Added to a rock's chance, for how far it draws a draft route to its row.

# The memory is each rock's chance of being good, then these for each rover. A route is a draft.
_X, _Y, _ROUTE_X, _ROUTE_Y, _ROUTE_DISCOUNT, _TARGET, _PER_ROVER = range(7)


@kernel
def _locate(params: Mars, observations: IntMatrix, memory: Floats) -> None:
    for rover in range(len(observations)):
        own = len(params.rocks) + _PER_ROVER * rover
        memory[own + _X], memory[own + _Y] = observations[rover, OWN_X], observations[rover, OWN_Y]


@kernel
def start(params: Mars, observations: IntMatrix, memory: Floats) -> None:
    memory.fill(0.5)
    copy_map(params, observations[0], memory)
    _locate(params, observations, memory)


@kernel
def update(params: Mars, memory: Floats, actions: Ints, observations: IntMatrix) -> None:
    _locate(params, observations, memory)
    for rover in range(len(actions)):
        if actions[rover] == SAMPLE:
            x, y = observations[rover, OWN_X], observations[rover, OWN_Y]
            rock = rock_under(params, x, y, memory)
            if rock != NO_ROCK:
                memory[rock] = 0.0
    for rover in range(len(actions)):
        x, y, rock = observations[rover, OWN_X], observations[rover, OWN_Y], actions[rover]
        rock -= FIRST_SENSE
        if rock >= 0 and observations[rover, SIGNAL] != NO_READING and x < params.size:
            accuracy = sensor_accuracy(params, x, y, rock, memory)
            if_good = accuracy if observations[rover, SIGNAL] == READS_GOOD else 1 - accuracy
            good, bad = memory[rock] * if_good, (1 - memory[rock]) * (1 - if_good)
            memory[rock] = good / (good + bad) if good + bad > 0 else if_good


@kernel
def _detour_if_first(params: Mars, memory: Floats, own: int, rock: int) -> int:
    """The detour to take the rock before the rover's target, or -1 if that is no shorter."""
    target, y = int(memory[own + _TARGET]), int(memory[own + _Y])
    if target == NO_ROCK:
        return -1
    rock_x, rock_y = rock_cell(params, rock, memory)
    target_x, target_y = rock_cell(params, target, memory)
    detour = abs(rock_y - y) + 2 * (rock_x - target_x)
    return int(detour) if detour < abs(target_y - y) else -1


@kernel
def _offer(params: Mars, memory: Floats, n_rovers: int, rock: int, share: float) -> None:
    """Add the rock to the route that gains most by it, if any does.

    `share` is how many good rocks each rover may expect further east.
    """
    powers, good = params.powers, memory[rock]
    (rock_x, rock_y), unsure = rock_cell(params, rock, memory), good < _WORTH_DRIVING
    later = params.exit_reward * powers[params.size - 1 - rock_x]
    later += params.rock_reward * _LATER_ROCK * share
    doubt = unsure * later * _SENSING_STEPS * (1 - powers[1])
    step_aside = params.rock_reward * _STEP_ASIDE * min(share, 1)
    best, best_gain, best_steps = -1, 0.0, 0
    for rover in range(n_rovers):
        own = len(params.rocks) + _PER_ROVER * rover
        x, y = int(memory[own + _ROUTE_X]), int(memory[own + _ROUTE_Y])
        east, west = max(rock_x - x, 0), max(x - rock_x, 0)
        aside, if_first = abs(rock_y - y) + west, _detour_if_first(params, memory, own, rock)
        aside = if_first if 0 <= if_first < aside else aside
        visit = params.rock_reward * powers[aside] - later * (1 - powers[aside + west + 1])
        gain = good * visit - doubt - step_aside * aside
        gain *= memory[own + _ROUTE_DISCOUNT] * powers[east]
        if gain > best_gain:
            best, best_gain, best_steps = own, gain, east + aside + 1
    if best >= 0:
        if memory[best + _TARGET] == NO_ROCK or _detour_if_first(params, memory, best, rock) >= 0:
            memory[best + _TARGET] = rock
        memory[best + _ROUTE_X] = rock_x
        memory[best + _ROUTE_Y] += min(good + _PULL, 1) * (rock_y - memory[best + _ROUTE_Y])
        memory[best + _ROUTE_DISCOUNT] *= powers[best_steps]


@kernel
def _approach(params: Mars, memory: Floats, x: int, y: int, rock: int) -> int:
    """Driving east costs nothing, so it comes first, and sensing waits until the rock's column."""
    if rock == NO_ROCK:
        return EAST
    rock_x, rock_y = rock_cell(params, rock, memory)
    if rock_x > x:
        return EAST
    rows = rock_y - y
    if rows == 0 and rock_x == x:
        return SAMPLE if memory[rock] > _WORTH_SAMPLING else FIRST_SENSE + rock
    if memory[rock] < _WORTH_DRIVING:
        return FIRST_SENSE + rock
    return WEST if rows == 0 else NORTH if rows > 0 else SOUTH


@kernel
def act(params: Mars, memory: Floats, rng: Rng, actions: Ints) -> None:
    n_rocks, n_rovers, present, ahead = len(params.rocks), len(actions), 0, 0.0
    for rover in range(n_rovers):
        own = n_rocks + _PER_ROVER * rover
        memory[own + _ROUTE_X], memory[own + _ROUTE_Y] = memory[own + _X], memory[own + _Y]
        # A rover that has left gains nothing from any rock.
        memory[own + _ROUTE_DISCOUNT] = memory[own + _X] < params.size
        memory[own + _TARGET] = NO_ROCK
        present += memory[own + _X] < params.size
    for rock in range(n_rocks):
        ahead += memory[rock]
    for rock in params.west_to_east:
        ahead -= memory[rock]
        if memory[rock] >= _HOPELESS:
            _offer(params, memory, n_rovers, rock, ahead / max(present, 1))
    for rover in range(n_rovers):
        own = n_rocks + _PER_ROVER * rover
        x, y, rock = int(memory[own + _X]), int(memory[own + _Y]), int(memory[own + _TARGET])
        actions[rover] = _approach(params, memory, x, y, rock)


def mars_guide(n_rovers: int, n_rocks: int, fresh: bool = False) -> Guide:
    size = n_rocks + _PER_ROVER * n_rovers + 2 * n_rocks * fresh
    return Guide(memory_size=size, start=start, act=act, update=update)
