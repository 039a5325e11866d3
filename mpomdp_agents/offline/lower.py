"""The lower bound at one step: the best of a set of plans, each with its value in every state."""

import weakref
from collections.abc import Iterable

import numpy as np

from mpomdp_agents.offline.branching import maximise
from mpomdp_agents.offline.problem import Sparse
from mpomdp_envs.compiled import FloatMatrix, Floats, Ints

_FIRST_CAPACITY = 16


class Plan:
    """An action, then one of `successors` according to the observation. `vector` is by state."""

    __slots__ = ("__weakref__", "action", "replacement", "successors", "vector")

    def __init__(self, action: int, vector: Floats, successors: Iterable["Plan"] = ()) -> None:
        self.action, self.vector, self.successors = action, vector, tuple(successors)
        self.replacement: Plan | None = None

    def replace_by(self, better: "Plan") -> None:
        """Hand over to a plan that is as good in every state, which frees this one's memory."""
        self.replacement, self.vector, self.successors = better, np.zeros(0), ()

    def current(self) -> "Plan":
        plan = self
        while plan.replacement is not None:
            plan = plan.replacement
        return plan


class LowerBound:
    """Plans that are no longer the best anywhere leave, but live on while others lead to them."""

    def __init__(self, blind: FloatMatrix) -> None:
        """`blind[action]` is a lower bound on the value of repeating that action."""
        self.blind = [Plan(action, vector) for action, vector in enumerate(blind)]
        self.plans = list(self.blind)
        self.added: weakref.WeakSet[Plan] = weakref.WeakSet()
        self._lay_out(len(blind) + _FIRST_CAPACITY)

    def best(self, beliefs: Sparse, count: int) -> tuple[Ints, Floats]:
        """For each belief, the index of the best plan and its value."""
        chosen, values = maximise(beliefs, count, self.vectors, len(self.plans))
        self._used[chosen] = True
        return chosen, values

    def add(self, plan: Plan) -> None:
        """This changes the indices of plans."""
        outdone = (self.vectors[:, : len(self.plans)] <= plan.vector[:, None]).all(axis=0)
        for index in np.flatnonzero(outdone)[::-1]:
            if self.plans[index] in self.added:
                self.plans[index].replace_by(plan)
            last = len(self.plans) - 1
            self.vectors[:, index], self._used[index] = self.vectors[:, last], self._used[last]
            self.plans[index] = self.plans[last]
            self.plans.pop()
        if len(self.plans) == len(self._used):
            capacity = len(self.plans)
            self.plans = [kept for kept, used in zip(self.plans, self._used, strict=True) if used]
            # The room always grows, so that forgetting cannot keep the bounds from meeting.
            self._lay_out(max(len(self.plans) * 3 // 2, capacity + 4))
        self.vectors[:, len(self.plans)], self._used[len(self.plans)] = plan.vector, True
        self.plans.append(plan)
        self.added.add(plan)

    def _lay_out(self, capacity: int) -> None:
        self.vectors = np.zeros((len(self.blind[0].vector), capacity))  # [state, plan]
        for index, plan in enumerate(self.plans):
            self.vectors[:, index] = plan.vector
        self._used = np.zeros(capacity, np.bool_)
