"""The upper bound at one step: the lesser of an informed bound and a sawtooth through points."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpomdp_agents.offline.branching import Branches, Point, best_action, maximise
from mpomdp_agents.offline.problem import Sparse
from mpomdp_envs.compiled import FloatMatrix, Floats, Ints, Struct
from mpomdp_envs.compiled.functions import compiled
from mpomdp_envs.compiled.structs import Bools


class Teeth(Struct):
    """The optimal value is convex, so a bound at one belief dents the plane of the corners."""

    corners: Floats  # a bound for each state
    count: int
    first: Ints  # by point, and one past the last
    state: Ints  # A point's likeliest states come first, as they rule it out soonest.
    chance: Floats
    drop: Floats  # by point: how far below the plane its bound is
    work: int  # entries read so far


class UpperBound:
    def __init__(self, action_values: FloatMatrix) -> None:
        """`action_values[action, state]` bounds the value of starting with that action."""
        self._vectors = np.ascontiguousarray(action_values.T)
        self.teeth = Teeth(corners=action_values.max(axis=0), first=[0])
        self._points: dict[bytes, int] = {}

    def values(self, beliefs: Sparse, count: int, zeros: Floats) -> Floats:
        values = self._informed(beliefs, count)
        _tighten(self.teeth, beliefs, 0, count, zeros, values)
        return values

    def best_action(self, branches: Branches, count: int) -> tuple[int, float, Floats]:
        """The action with the highest bound, that bound, and the bounds of the children."""
        values = self._informed(branches.beliefs, count)
        done = np.zeros(len(branches.reward), np.bool_)
        return *_tighten_best(self.teeth, branches, done, values), values

    def add(self, point: Point, value: float) -> None:
        teeth = self.teeth
        if len(point.states) == 1:
            _lower_corner(teeth, point.states[0], value)
            return
        order = np.lexsort((point.states, -point.chances))
        states, chances = point.states[order], point.chances[order]
        drop = float((chances * teeth.corners[states]).sum()) - value
        index = self._points.setdefault(states.tobytes() + chances.tobytes(), teeth.count)
        if index == teeth.count:
            cell = int(teeth.first[index])
            teeth.state = _put(teeth.state, cell, states)
            teeth.chance = _put(teeth.chance, cell, chances)
            teeth.first = _put(teeth.first, index + 1, [cell + len(states)])
            teeth.drop = _put(teeth.drop, index, [drop])
            teeth.count += 1
        teeth.drop[index] = max(teeth.drop[index], drop)

    def _informed(self, beliefs: Sparse, count: int) -> Floats:
        return maximise(beliefs, count, self._vectors, self._vectors.shape[1])[1]


def _put(array: NDArray[Any], position: int, values: Any) -> NDArray[Any]:
    end = position + len(values)
    if end > len(array):
        array = np.resize(array, 2 * end)
    array[position:end] = values
    return array


@compiled
def _lower_corner(teeth: Teeth, state: int, value: float) -> None:
    """The plane moves, and the points' bounds stay where they are."""
    change = max(teeth.corners[state] - value, 0.0)
    teeth.corners[state] -= change
    for point in range(teeth.count):
        for cell in range(teeth.first[point], teeth.first[point + 1]):
            if teeth.state[cell] == state:
                teeth.drop[point] -= change * teeth.chance[cell]


@compiled
def _tighten(
    teeth: Teeth, beliefs: Sparse, low: int, high: int, dense: Floats, values: Floats
) -> None:
    """`dense` is working space by state, all zeros before and after."""
    first, state, chance, drop, work = teeth.first, teeth.state, teeth.chance, teeth.drop, 0
    for row in range(low, high):
        plane, total = 0.0, 0.0
        for cell in range(beliefs.first[row], beliefs.first[row + 1]):
            dense[beliefs.column[cell]] = beliefs.value[cell]
            plane += beliefs.value[cell] * teeth.corners[beliefs.column[cell]]
            total += beliefs.value[cell]
        deepest = max(plane - values[row], 0.0)
        for point in range(teeth.count - 1, -1, -1):  # Later points tend to be tighter.
            # The most of this point that the belief contains.
            share, cell = total, first[point]
            while cell < first[point + 1] and share * drop[point] > deepest:
                if dense[state[cell]] < share * chance[cell] or dense[state[cell]] == 0:
                    share = dense[state[cell]] / chance[cell]
                cell += 1
            deepest = max(deepest, share * drop[point])
            work += 1 + cell - first[point]
        values[row] = min(values[row], plane - deepest)
        for cell in range(beliefs.first[row], beliefs.first[row + 1]):
            dense[beliefs.column[cell]] = 0
    teeth.work += work


@compiled
def _tighten_best(
    teeth: Teeth, branches: Branches, done: Bools, values: Floats
) -> tuple[int, float]:
    """Tighten only as many actions' children as it takes to find the best action."""
    while True:
        action, value = best_action(branches, values)
        if done[action]:
            return action, value
        low, high = branches.first_child[action], branches.first_child[action + 1]
        _tighten(teeth, branches.beliefs, low, high, branches.by_state, values)
        done[action] = True
