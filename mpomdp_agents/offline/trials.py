"""Tightens both bounds along paths from the start.

Trials of one kind follow the upper bound to where the gap matters most (HSVI; Smith and Simmons,
2004), which makes the bounds meet. The others follow the current policy, which improves it where
the upper bound is too loose to be a guide. Each kind gets half of the work.
"""

import itertools
from collections.abc import Callable, Sequence

import numpy as np

from mpomdp_agents.offline.branching import (
    Point,
    as_row,
    best_action,
    branch,
    compose,
    new_branches,
    point_of,
)
from mpomdp_agents.offline.first_bounds import Bounds
from mpomdp_agents.offline.lower import LowerBound, Plan
from mpomdp_agents.offline.problem import Problem, Sparse, compress
from mpomdp_agents.offline.upper import UpperBound
from mpomdp_envs.compiled import Floats, Ints

_RANDOM_ACTIONS = 0.1
_NEGLIGIBLE_WEIGHT = 0.01
_MAX_ENDLESS_DEPTH = 2000
# How much of the present gap a trial may leave, by turns. Shallow trials tighten large problems
# faster, and deep ones are needed to finish small problems with long episodes.
_GAPS_TO_LEAVE = (0.5, 0.0)
_NEAR_CORNER = 0.8
_NOISE = 1e-13  # relative to a value
# Work is counted, not timed, so that a number of trials gives the same policy on every run.
_WORK_PER_BELIEF = 10_000
_PRODUCTS_PER_WORK = 8


class Trials:
    """With `endless`, one pair of bounds serves every step, and there is no horizon."""

    def __init__(self, problem: Problem, bounds: Sequence[Bounds], endless: bool) -> None:
        self.endless, self._discount = endless, problem.discount
        self._lowers = [LowerBound(lower) for lower, _ in bounds]
        self._uppers = [UpperBound(upper) for _, upper in bounds]
        self._n_actions, n_states = problem.rewards.shape
        self._branches = new_branches(problem)
        self._starts, self._start_chances = compress(problem.starts), problem.starts.sum(axis=1)
        self._single = Sparse(first=[0, 0], column=np.zeros(n_states), value=np.zeros(n_states))
        # At the last step the first bounds are exact.
        self._depth = _MAX_ENDLESS_DEPTH if endless else len(bounds) - 1
        self._random = np.random.default_rng(0)
        self._gaps_to_leave = itertools.cycle(_GAPS_TO_LEAVE)
        self._work = self._policy_lead = 0
        self._start_plans: list[Plan] = []
        self._measure()

    def run(self, precision: float, late: Callable[[], bool]) -> None:
        """One trial. It gives up as soon as it is `late`."""
        before, on_policy = self._work, self._policy_lead < 0
        path = self._follow_policy(late) if on_policy else self._follow_gap(precision, late)
        for step in reversed(range(len(path))):
            if late():
                break
            point = path[step]
            if not on_policy and _NEAR_CORNER < point.chances.max() < 1:
                # No path reaches the corner itself, yet its bound holds up all beliefs near it.
                corner = Point(point.states[[point.chances.argmax()]], np.ones(1))
                self._back_up_upper(step, corner, self._branch(corner))
            count = self._branch(point)
            self._back_up_lower(step, point, count)
            if not on_policy:
                self._back_up_upper(step, point, count)
        spent = self._work - before + 1
        self._policy_lead += spent if on_policy else -spent
        self._measure()

    def stored_values(self) -> int:
        plans = sum(low.vectors.size + len(low.added) * len(low.vectors) for low in self._lowers)
        return plans + sum(3 * len(upper.teeth.chance) for upper in self._uppers)

    def plans_by_step(self) -> list[list[Plan]]:
        """Each step's plans with all that they lead to: acting on the best keeps their promise."""
        steps, inherited = [], self._start_plans
        for lower in self._lowers:
            plans = dict.fromkeys(
                plan.current() for plan in [*lower.plans, *inherited, *lower.blind]
            )
            found, inherited = list(plans), []
            for plan in found:
                for successor in map(Plan.current, plan.successors):
                    if not self.endless:
                        inherited.append(successor)
                    elif successor not in plans:
                        plans[successor] = None
                        found.append(successor)
            steps.append(found)
        return steps

    def _at(self, step: int) -> tuple[LowerBound, UpperBound]:
        index = 0 if self.endless else step
        return self._lowers[index], self._uppers[index]

    def _measure(self) -> None:
        (lower, upper), count = self._at(0), len(self._start_chances)
        chosen, lows = lower.best(self._starts, count)
        highs = upper.values(self._starts, count, self._branches.by_state)
        self._start_plans = [lower.plans[index] for index in chosen]
        self._start_gaps = highs - lows
        self.lower, self.upper = float(lows.sum()), float(highs.sum())

    def _follow_gap(self, precision: float, late: Callable[[], bool]) -> list[Point]:
        branches = self._branches
        allowed = max(next(self._gaps_to_leave) * (self.upper - self.lower), 0.9 * precision)
        start = int(np.argmax(self._start_gaps - allowed * self._start_chances))
        path = [point_of(self._starts, start)][: self._depth]
        while len(path) < self._depth and self._discount > 0 and not late():
            count = self._branch(path[-1])
            action, _, highs = self._best_upper(len(path), count)
            children = slice(*branches.first_child[action : action + 2])
            allowed /= self._discount
            lows = self._best_lower(len(path), count)[1]
            excess = (highs - lows - allowed * branches.chance[:count])[children]
            if not (excess > 0).any():
                break
            path.append(point_of(branches.beliefs, children.start + excess.argmax()))
        return path

    def _follow_policy(self, late: Callable[[], bool]) -> list[Point]:
        branches = self._branches
        path = [point_of(self._starts, self._draw(self._start_chances))][: self._depth]
        while len(path) < self._depth and not late():
            if self._discount ** len(path) < _NEGLIGIBLE_WEIGHT:
                break
            lower = self._at(len(path) - 1)[0]
            action = lower.plans[lower.best(as_row(path[-1], self._single), 1)[0][0]].action
            if self._random.random() < _RANDOM_ACTIONS:
                action = int(self._random.integers(self._n_actions))
            count = branch(branches, *path[-1], action, action + 1)
            if count == 0:
                break
            path.append(point_of(branches.beliefs, self._draw(branches.chance[:count])))
        return path

    def _draw(self, weights: Floats) -> int:
        totals = weights.cumsum()
        return int(np.searchsorted(totals[:-1], self._random.random() * totals[-1], side="right"))

    def _back_up_lower(self, step: int, point: Point, count: int) -> None:
        """The branches hold the point's `count` children."""
        branches, lower, later = self._branches, self._at(step)[0], self._at(step + 1)[0]
        chosen, values = self._best_lower(step + 1, count)
        action, value = best_action(branches, values)
        if value - _NOISE * abs(value) > lower.best(as_row(point, self._single), 1)[1][0]:
            vector = np.empty(len(later.vectors))
            compose(branches, action, later.vectors, chosen, vector)
            used = chosen[slice(*branches.first_child[action : action + 2])].tolist() or [0]
            lower.add(Plan(action, vector, (later.plans[index] for index in sorted(set(used)))))

    def _back_up_upper(self, step: int, point: Point, count: int) -> None:
        upper, value = self._at(step)[1], self._best_upper(step + 1, count)[1]
        known = upper.values(as_row(point, self._single), 1, self._branches.by_state)[0]
        if value + _NOISE * abs(value) < known:
            upper.add(point, value)

    def _branch(self, point: Point) -> int:
        self._work += _WORK_PER_BELIEF
        return branch(self._branches, *point, 0, self._n_actions)

    def _best_lower(self, step: int, count: int) -> tuple[Ints, Floats]:
        lower, beliefs = self._at(step)[0], self._branches.beliefs
        self._work += int(beliefs.first[count]) * len(lower.plans) // _PRODUCTS_PER_WORK
        return lower.best(beliefs, count)

    def _best_upper(self, step: int, count: int) -> tuple[int, float, Floats]:
        upper = self._at(step)[1]
        upper.teeth.work = 0
        best = upper.best_action(self._branches, count)
        self._work += upper.teeth.work
        return best
