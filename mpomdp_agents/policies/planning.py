"""What every planner does around its search: the belief, the guide's memory, and the report."""

import abc
import math
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mpomdp_agents.beliefs.belief import Belief
from mpomdp_agents.beliefs.filters import FirstSteps, ParticleFilter
from mpomdp_agents.beliefs.sampling import Sampler, load_sampler
from mpomdp_agents.beliefs.tracker import BeliefTracker
from mpomdp_agents.options import IgnoredSettingWarning, Part
from mpomdp_agents.policies.base import Policy, heed
from mpomdp_agents.policies.baselines import random_actions
from mpomdp_agents.policies.search_info import RootTable, SearchInfo, no_root
from mpomdp_agents.settings import Settings
from mpomdp_agents.simulation.budget import deadline_after
from mpomdp_agents.simulation.stepping import Root, Simulation
from mpomdp_envs.compiled import IntMatrix, Ints
from mpomdp_envs.compiled.rng import draw_seed
from mpomdp_envs.runtime import calls


class Decision(NamedTuple):
    actions: Ints
    value: float
    simulations: int
    root: Callable[[str], RootTable]


class PlanningPolicy(Policy):
    """A `Policy` that keeps a belief of particles, and decides by simulating from it."""

    # A subclass fills `_simulations`, one for each thread, and searches from `_root`.

    def __init__(
        self, particles: ParticleFilter, max_cycles: int, seed: int | None, settings: Settings
    ) -> None:
        model = particles.runtime.model
        super().__init__(model, max_cycles, seed)
        self._settings, self._runtime = settings, particles.runtime
        particles.attempts = settings.rejection_attempts
        self._tracker = BeliefTracker(particles, settings.on_deprivation)
        guide = model.guide if settings.use_guide else None
        self._root = Root(
            belief=Sampler(),
            observations=np.zeros_like(model.observation_limits),
            memory=np.zeros(guide.memory_size if guide else 0),
        )
        self._simulations: list[Simulation] = []
        heed(self, Part.BUDGET, Part.SIMULATOR, Part.THREADS, *particles.parts)

    @property
    def belief(self) -> Belief:
        """The belief at the last decision. Assign `(states, weights)` to replace it.

        The next call updates it with that call's observations, unless it is the episode's first.
        """
        return self._tracker.read()

    @belief.setter
    def belief(self, belief: Any) -> None:
        self._tracker.replace(belief, self._random)
        self._forget()
        if self._settings.use_guide:
            warnings.warn(
                "the model's guide keeps its own memory of the episode, which a belief cannot "
                "replace, so it will act as before: to plan from this belief alone, make the "
                "policy with use_guide=False",
                IgnoredSettingWarning,
                stacklevel=3,
            )

    def reset(self, seed: int | None = None) -> None:
        super().reset(seed)
        self._tracker.reset()

    def _begin(self, observations: IntMatrix) -> None:
        self._tracker.begin(observations, self._random)
        if self._settings.use_guide:
            calls.start_guide(self._runtime.rules, observations, self._root.memory)

    def _update(self, actions: Ints, observations: IntMatrix) -> None:
        self._tracker.update(actions, observations, self._random, self._first_steps())
        if self._settings.use_guide:
            calls.update_guide(self._runtime.rules, self._root.memory, actions, observations)

    def _decide(self, observations: IntMatrix) -> Ints:
        self._tracker.warn_once()
        started, particles = time.perf_counter(), self._tracker.filter
        for simulation in self._simulations:
            if simulation.rules is not self._runtime.rules:  # A copy's addresses are stale.
                simulation.rules = self._runtime.rules
            simulation.rng.state = draw_seed(self._random)
            simulation.steps = simulation.deepest = 0
        if particles.empty:
            decision = Decision(self._without_belief(observations), math.nan, 0, no_root)
        else:
            load_sampler(self._root.belief, particles.states, particles.weights)
            self._root.observations[:] = observations
            self._root.depth = min(self._settings.depth, self.max_cycles - self._steps)
            decision = self._search(deadline_after(started, self._settings.time_limit))
        self._release_states()
        self.last_search = SearchInfo(
            simulations=decision.simulations,
            seconds=time.perf_counter() - started,
            value=decision.value,
            depth=max(simulation.deepest for simulation in self._simulations),
            steps=sum(simulation.steps for simulation in self._simulations),
            deprivations=self._tracker.deprivations,
            megabytes=self._megabytes(),
            _root=decision.root,
        )
        return decision.actions

    def _is_fit_for(self, max_cycles: int) -> bool:
        return max_cycles < self.max_cycles or self._settings.depth < self.max_cycles

    def _megabytes(self) -> float:
        return 0.0

    def _release_states(self) -> None:
        """Let a Python model forget the states that nothing refers to."""
        if self._runtime.holds_states:
            self._runtime.retain([*self._tracker.rows_in_use(), *self._rows_in_use()])

    def _without_belief(self, observations: IntMatrix) -> Ints:
        return random_actions(self._runtime, observations, self._random)

    def _first_steps(self) -> Callable[[], FirstSteps] | None:
        return None

    def _rows_in_use(self) -> list[IntMatrix]:
        return []

    def _forget(self) -> None:
        """Drop whatever was learnt about the old belief."""

    @abc.abstractmethod
    def _search(self, deadline: float) -> Decision: ...
