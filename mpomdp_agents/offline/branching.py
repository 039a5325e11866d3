"""Exact Bayes: the beliefs that follow from a belief."""

import numpy as np

from mpomdp_agents.offline.problem import Problem, Sparse, compress
from mpomdp_envs.compiled import FloatMatrix, Floats, Ints, Struct
from mpomdp_envs.compiled.functions import compiled, compiled_apart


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
    work: int  # done so far, in about nanoseconds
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


@compiled_apart
def branch(branches: Branches, states: Ints, chances: Floats, low: int, high: int) -> int:
    """Fill in the children of the actions low .. high - 1, and return how many there are."""
    count = 0
    for action in range(low, high):
        branches.first_child[action] = count
        n_reached = _predict(branches, states, chances, action)
        count = _split_by_observation(branches, action, n_reached, count)
    branches.first_child[high] = count
    branches.work += 40 * (high - low) + 10 * count + 6 * branches.beliefs.first[count]
    return count


@compiled
def branch_row(branches: Branches, beliefs: Sparse, row: int, low: int, high: int) -> int:
    begin, end = beliefs.first[row], beliefs.first[row + 1]
    return branch(branches, beliefs.column[begin:end], beliefs.value[begin:end], low, high)


@compiled
def _predict(branches: Branches, states: Ints, chances: Floats, action: int) -> int:
    moves, predicted = branches.transitions, branches.by_state
    reward, n_reached = 0.0, 0
    for index in range(len(states)):
        reward += chances[index] * branches.rewards[action, states[index]]
        pair = action * len(predicted) + states[index]
        branches.work += 3 + 2 * (moves.first[pair + 1] - moves.first[pair])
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
    for index in range(n_reached):
        after = branches.reached[index]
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
    for index in range(n_reached):
        after = branches.reached[index]
        for cell in range(sensor.first[origin + after], sensor.first[origin + after + 1]):
            seen, mass = sensor.column[cell], predicted[after] * sensor.value[cell]
            if mass > 0:
                beliefs.column[tally[seen]], beliefs.value[tally[seen]] = after, mass
                tally[seen] += 1
        predicted[after] = 0
    for child in range(first, count):
        tally[branches.observation[child]] = 0
        branches.chance[child] = _sum(beliefs.value, beliefs.first[child], beliefs.first[child + 1])
    return count


@compiled
def _sum(values: Floats, low: int, high: int) -> float:
    total = 0.0
    for index in range(low, high):
        total += values[index]
    return total


@compiled
def action_value(branches: Branches, action: int, child_values: Floats) -> float:
    future = _sum(child_values, branches.first_child[action], branches.first_child[action + 1])
    return branches.reward[action] + branches.discount * future


@compiled
def best_action(branches: Branches, child_values: Floats) -> tuple[int, float]:
    best, best_value = 0, -np.inf
    for action in range(len(branches.reward)):
        value = action_value(branches, action, child_values)
        if value > best_value:
            best, best_value = action, value
    return best, best_value
