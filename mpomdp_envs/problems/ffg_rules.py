"""The rules of FireFightingGraph: agent i fights at house i (left) or i + 1 (right)."""

import inspect
import itertools

from mpomdp_envs.compiled import Floats, IntMatrix, Ints, Outcome, Rng, Struct, kernel
from mpomdp_envs.compiled.indexing import unsigned

LEFT, RIGHT, NO_SIDE = range(3)
FLAMES, SIDE = range(2)


class FireFighting(Struct):
    n_levels: int
    change_chance: Floats  # by `situation`
    levels_after: Ints  # from `level_table`
    flame_chance: Floats  # by level


@kernel
def situation(fighters: int, neighbour_burns: bool, burns: bool) -> int:
    return 4 * fighters + 2 * neighbour_burns + burns


def change_chances(spread: float, growth: float, extinguish: float) -> list[float]:
    """The chance that a house's level changes, in the order of `situation`."""
    unattended = [0.0, growth, spread, spread]
    one_fighter = [1.0, 1.0, extinguish, extinguish]
    return unattended + one_fighter + [1.0] * 4


@kernel
def changed_level(n_levels: int, level: int, fighters: int) -> int:
    return min(max(level + 1 - 2 * fighters, 0), n_levels - 1) * (fighters < 2)


def level_table(n_levels: int) -> list[int]:
    """The new level by [level, fighters, whether it changes], flattened.

    A step looks it up, because a branch on a random draw is mispredicted half the time.
    """
    change = inspect.unwrap(changed_level)
    cases = itertools.product(range(n_levels), range(3), (False, True))
    return [change(n_levels, old, fighters) if changes else old for old, fighters, changes in cases]


@kernel
def start(params: FireFighting, rng: Rng, state: Ints) -> None:
    for house in range(len(state)):
        state[house] = rng.integers(params.n_levels)


@kernel
def first_observations(params: FireFighting, state: Ints, observations: IntMatrix) -> None:
    for agent in range(len(observations)):
        observations[agent, SIDE] = NO_SIDE


@kernel
def step(
    params: FireFighting, state: Ints, actions: Ints, rng: Rng, next_state: Ints, outcome: Outcome
) -> tuple[float, bool]:
    n_agents, change_chance, levels_after = len(actions), params.change_chance, params.levels_after
    total, left_level, level, from_left = 0, 0, state[0], 0
    for house in range(n_agents + 1):
        right_level, side = 0, RIGHT
        if house < n_agents:
            right_level, side = state[house + 1], actions[house]
        fighters = from_left + 1 - side
        case = situation(fighters, left_level + right_level > 0, level > 0)
        changes = rng.random() < change_chance[unsigned(case)]
        new_level = levels_after[unsigned(6 * level + 2 * fighters + changes)]
        next_state[house] = new_level
        total += new_level
        left_level, level, from_left = level, right_level, side

    if outcome.wants_observations:
        observations, flame_chance = outcome.observations, params.flame_chance
        for agent in range(n_agents):
            side = actions[agent]
            level = next_state[unsigned(agent + side)]
            observations[agent, FLAMES] = rng.random() < flame_chance[unsigned(level)]
            observations[agent, SIDE] = side
    if outcome.wants_terms:
        terms = outcome.terms
        for house in range(n_agents + 1):
            terms[house] = -next_state[house]
    return float(-total), total == 0


@kernel
def signal_chance(params: FireFighting, level: int, flames: int) -> float:
    return abs(1 - flames - params.flame_chance[level])


@kernel
def likelihood(
    params: FireFighting, agents: Ints, observations: IntMatrix, state: Ints, actions: Ints
) -> float:
    probability = 1.0
    for agent in agents:
        side = actions[agent]
        if observations[agent, SIDE] != side:
            return 0.0
        probability *= signal_chance(params, state[agent + side], observations[agent, FLAMES])
    return probability
