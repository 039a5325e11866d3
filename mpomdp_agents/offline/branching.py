"""Exact Bayes: the beliefs that follow from a belief, and the value of a plan from there."""

from typing import NamedTuple

import numpy as np

from mpomdp_agents.offline.problem import Problem, Sparse, compress
from mpomdp_envs.compiled import FloatMatrix, Floats, Ints, Struct
from mpomdp_envs.compiled.functions import compiled


class Point(NamedTuple):
    """A belief that sums to 1."""

    states: Ints
    chances: Floats


class Branches(Struct):
    """The children of the last belief given to `branch`: one for each action and observation."""

    transitions: Sparse
    observations: Sparse
    rewards: FloatMatrix
    discount: float
    beliefs: Sparse  # by child, each summing to the chance of its observation
    chance: Floats  # by child
    observation: Ints  # by child
    first_child: Ints  # by action, and one past the last
    reward: Floats  # by action
    # Working space, which is all zeros between calls.
    by_state: Floats
    by_observation: Ints
    reached: Ints


def new_branches(problem: Problem) -> Branches:
    n_actions, n_states = problem.rewards.shape
    n_cells, n_observations = problem.observations.nnz, problem.observations.shape[1]
    n_children = min(n_cells, n_actions * n_observations)
    return Branches(
        transitions=compress(problem.transitions),
        observations=compress(problem.observations),
        rewards=problem.rewards,
        discount=problem.discount,
        beliefs=Sparse(
            first=np.zeros(n_children + 1), column=np.zeros(n_cells), value=np.zeros(n_cells)
        ),
        chance=np.zeros(n_children),
        observation=np.zeros(n_children),
        first_child=np.zeros(n_actions + 1),
        reward=np.zeros(n_actions),
        by_state=np.zeros(n_states),
        by_observation=np.zeros(n_observations),
        reached=np.zeros(n_states),
    )


def point_of(beliefs: Sparse, row: int) -> Point:
    cells = slice(beliefs.first[row], beliefs.first[row + 1])
    return Point(beliefs.column[cells].copy(), beliefs.value[cells] / beliefs.value[cells].sum())


def as_row(point: Point, row: Sparse) -> Sparse:
    """Copy a point into a set of one belief."""
    row.first[1] = size = len(point.states)
    row.column[:size], row.value[:size] = point
    return row


@compiled
def branch(branches: Branches, states: Ints, chances: Floats, low: int, high: int) -> int:
    """Fill in the children of the actions low .. high - 1, and return how many there are."""
    count = 0
    for action in range(low, high):
        branches.first_child[action] = count
        n_reached = _predict(branches, states, chances, action)
        count = _split_by_observation(branches, action, n_reached, count)
    branches.first_child[high] = count
    return count


@compiled
def _predict(branches: Branches, states: Ints, chances: Floats, action: int) -> int:
    moves, predicted = branches.transitions, branches.by_state
    reward, n_reached = 0.0, 0
    for index in range(len(states)):
        reward += chances[index] * branches.rewards[action, states[index]]
        pair = action * len(predicted) + states[index]
        for move in range(moves.first[pair], moves.first[pair + 1]):
            after, mass = moves.column[move], chances[index] * moves.value[move]
            if predicted[after] == 0 and mass > 0:
                branches.reached[n_reached] = after
                n_reached += 1
            predicted[after] += mass
    branches.reward[action] = reward
    return n_reached


@compiled
def _split_by_observation(branches: Branches, action: int, n_reached: int, first: int) -> int:
    """A counting sort of the reached states' observations into children."""
    sensor, beliefs, predicted = branches.observations, branches.beliefs, branches.by_state
    tally, origin, count = branches.by_observation, action * len(predicted), first
    for after in branches.reached[:n_reached]:
        for cell in range(sensor.first[origin + after], sensor.first[origin + after + 1]):
            seen = sensor.column[cell]
            if predicted[after] * sensor.value[cell] > 0:
                if tally[seen] == 0:
                    branches.observation[count] = seen
                    count += 1
                tally[seen] += 1
    for child in range(first, count):
        seen = branches.observation[child]
        beliefs.first[child + 1] = beliefs.first[child] + tally[seen]
        tally[seen] = beliefs.first[child]
    for after in branches.reached[:n_reached]:
        for cell in range(sensor.first[origin + after], sensor.first[origin + after + 1]):
            seen, mass = sensor.column[cell], predicted[after] * sensor.value[cell]
            if mass > 0:
                beliefs.column[tally[seen]], beliefs.value[tally[seen]] = after, mass
                tally[seen] += 1
        predicted[after] = 0
    for child in range(first, count):
        tally[branches.observation[child]] = 0
        branches.chance[child] = beliefs.value[
            beliefs.first[child] : beliefs.first[child + 1]
        ].sum()
    return count


@compiled
def action_value(branches: Branches, action: int, child_values: Floats) -> float:
    future = child_values[branches.first_child[action] : branches.first_child[action + 1]].sum()
    return branches.reward[action] + branches.discount * future


@compiled
def best_action(branches: Branches, child_values: Floats) -> tuple[int, float]:
    best, best_value = 0, -np.inf
    for action in range(len(branches.reward)):
        value = action_value(branches, action, child_values)
        if value > best_value:
            best, best_value = action, value
    return best, best_value


@compiled
def compose(
    branches: Branches, action: int, vectors: FloatMatrix, chosen: Ints, composed: Floats
) -> None:
    """By state, the value of `action` and then, for each child, its chosen column of `vectors`.

    Observations that the belief rules out continue like the first child.
    """
    sensor, moves, future = branches.observations, branches.transitions, branches.by_state
    low, high = branches.first_child[action], branches.first_child[action + 1]
    origin, offsets = action * len(future), branches.by_observation
    usual = chosen[low] if high > low else 0
    for child in range(low, high):
        offsets[branches.observation[child]] = chosen[child] - usual
    for after in range(len(future)):
        for cell in range(sensor.first[origin + after], sensor.first[origin + after + 1]):
            future[after] += (
                sensor.value[cell] * vectors[after, usual + offsets[sensor.column[cell]]]
            )
    for state in range(len(future)):
        total = 0.0
        for move in range(moves.first[origin + state], moves.first[origin + state + 1]):
            total += moves.value[move] * future[moves.column[move]]
        composed[state] = branches.rewards[action, state] + branches.discount * total
    for child in range(low, high):
        offsets[branches.observation[child]] = 0
    for state in range(len(future)):
        future[state] = 0


@compiled
def best_columns(
    beliefs: Sparse, vectors: FloatMatrix, sums: Floats, chosen: Ints, values: Floats
) -> None:
    """For the first len(values) beliefs, the best of the first len(sums) columns, and its value."""
    for row in range(len(values)):
        for column in range(len(sums)):
            sums[column] = 0
        for cell in range(beliefs.first[row], beliefs.first[row + 1]):
            mass, entries = beliefs.value[cell], vectors[beliefs.column[cell]]
            for column in range(len(sums)):
                sums[column] += mass * entries[column]
        best, best_value = 0, sums[0]
        for column in range(1, len(sums)):
            if sums[column] > best_value:
                best, best_value = column, sums[column]
        chosen[row], values[row] = best, best_value


def maximise(beliefs: Sparse, count: int, vectors: FloatMatrix, used: int) -> tuple[Ints, Floats]:
    chosen, values = np.empty(count, np.int32), np.empty(count)
    best_columns(beliefs, vectors, np.empty(used), chosen, values)
    return chosen, values
