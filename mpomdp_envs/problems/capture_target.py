"""CaptureTarget: agents corner a fleeing target. The state is their x and y, then the target's."""

import functools

import numpy as np

from mpomdp_envs.checks import check_float, check_int
from mpomdp_envs.compiled import FloatMatrix, IntMatrix, Ints, Outcome, Rng, Struct, kernel
from mpomdp_envs.model import MAX_AGENTS, Model, PlannerDefaults
from mpomdp_envs.problems.grid import (
    EAST,
    MAX_SIZE,
    NORTH,
    SIGNAL,
    SOUTH,
    WEST,
    default_graph,
    moved,
    place_agents,
    position_agrees,
    report,
    report_positions,
)

_STAY = 4
_FLIGHT_ORDER = (NORTH, SOUTH, WEST, EAST, _STAY)
_TIE = 1e-9


class Pursuit(Struct):
    size: int
    distance: FloatMatrix  # by [|dx|, |dy|]
    pursuer_weight: float
    seen_in_line: float
    seen_otherwise: float


@kernel
def _walled_move(params: Pursuit, x: int, y: int, action: int) -> tuple[int, int]:
    x, y = moved(x, y, action)
    return min(max(x, 0), params.size - 1), min(max(y, 0), params.size - 1)


@kernel
def _distance(params: Pursuit, state: Ints, agent: int, x: int, y: int) -> float:
    return params.distance[abs(state[2 * agent] - x), abs(state[2 * agent + 1] - y)]


@kernel
def _flee(params: Pursuit, state: Ints, n_agents: int, x: int, y: int) -> tuple[int, int]:
    pursuer, nearest = 0, np.inf
    for agent in range(n_agents):
        distance = _distance(params, state, agent, x, y)
        if distance < nearest - _TIE:
            pursuer, nearest = agent, distance
    best_x, best_y, best = x, y, -np.inf
    for move in _FLIGHT_ORDER:
        to_x, to_y = _walled_move(params, x, y, move)
        safety = (params.pursuer_weight - 1) * _distance(params, state, pursuer, to_x, to_y)
        for agent in range(n_agents):
            safety += _distance(params, state, agent, to_x, to_y)
        if safety > best + _TIE:
            best_x, best_y, best = to_x, to_y, safety
    return best_x, best_y


@kernel
def _seen_chance(params: Pursuit, state: Ints, agent: int) -> float:
    in_line = (state[2 * agent] == state[-2]) | (state[2 * agent + 1] == state[-1])
    return params.seen_in_line if in_line else params.seen_otherwise


@kernel
def start(params: Pursuit, rng: Rng, state: Ints) -> None:
    for entry in range(len(state)):
        state[entry] = rng.integers(params.size)


@kernel
def start_given(params: Pursuit, observations: IntMatrix, rng: Rng, state: Ints) -> None:
    start(params, rng, state)
    place_agents(observations, state)


@kernel
def step(
    params: Pursuit, state: Ints, actions: Ints, rng: Rng, next_state: Ints, outcome: Outcome
) -> tuple[float, bool]:
    n_agents = len(actions)
    for agent in range(n_agents):
        x, y = _walled_move(params, state[2 * agent], state[2 * agent + 1], actions[agent])
        next_state[2 * agent], next_state[2 * agent + 1] = x, y
    x, y = _flee(params, next_state, n_agents, state[-2], state[-1])
    next_state[-2], next_state[-1] = x, y
    captured = False
    for agent in range(n_agents):
        captured |= (next_state[2 * agent] == x) & (next_state[2 * agent + 1] == y)

    if outcome.wants_observations:
        for agent in range(n_agents):
            seen = rng.random() < _seen_chance(params, next_state, agent)
            report(outcome.observations, agent, seen, next_state)
    return 1.0 * captured, captured


@kernel
def likelihood(
    params: Pursuit, agents: Ints, observations: IntMatrix, state: Ints, actions: Ints
) -> float:
    probability = 1.0
    for agent in agents:
        if not position_agrees(observations, agent, state):
            return 0.0
        seen = _seen_chance(params, state, agent)
        probability *= seen if observations[agent, SIGNAL] else 1 - seen
    return probability


@kernel
def rollout(params: Pursuit, state: Ints, rng: Rng, actions: Ints) -> None:
    for agent in range(len(actions)):
        best, nearest = NORTH, np.inf
        for action in range(4):
            x, y = _walled_move(params, state[2 * agent], state[2 * agent + 1], action)
            distance = params.distance[abs(x - state[-2]), abs(y - state[-1])]
            if distance < nearest - _TIE:
                best, nearest = action, distance
        actions[agent] = best


def capture_target_model(
    *,
    n_agents: int = 4,
    size: int = 12,
    flicker: float = 0.3,
    sensor_noise: float = 0.1,
    pursuer_weight: float = 10.0,
    max_cycles: int = 50,
    discount: float = 0.95,
) -> Model:
    n_agents = check_int("n_agents", n_agents, 1, MAX_AGENTS)
    size = check_int("size", size, 1, MAX_SIZE)
    flicker = check_float("flicker", flicker, 0, 1)
    noise = check_float("sensor_noise", sensor_noise, 0, 1)
    params = Pursuit(
        size=size,
        distance=np.hypot(*np.indices((size, size))),
        pursuer_weight=check_float("pursuer_weight", pursuer_weight, 0),
        seen_in_line=(1 - flicker) * (1 - noise) + flicker * noise,
        seen_otherwise=noise,
    )
    return Model(
        name="CaptureTarget",
        params=params,
        n_actions=[4] * n_agents,
        observation_sizes=[(2, size, size)] * n_agents,
        state_sizes=[size] * (2 * n_agents + 2),
        start=start,
        step=step,
        likelihood=likelihood,
        first_observations=report_positions,
        start_given=start_given,
        rollout=rollout,
        blind=functools.partial(_patrol_the_walls, n_agents, size),
        discount=discount,
        max_cycles=max_cycles,
        defaults=PlannerDefaults(
            simulations=10_000,
            depth=10,
            exploration=0.5,
            particles_per_edge=100,
            graph=default_graph(n_agents),
        ),
    )


def _patrol_the_walls(n_agents: int, size: int, step: int) -> list[int]:
    """Each agent circles the grid clockwise, a quarter turn ahead of the one before."""
    return [(agent + step // size) % 4 for agent in range(n_agents)]
