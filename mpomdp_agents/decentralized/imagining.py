"""The model's guide, followed by agents that cannot hear each other.

A guide reads the whole team's observations. So each agent imagines the others': it keeps particles
of the state and the guide's memory, in which its teammates follow the guide. It weighs them by what
it sees itself, and plays the action that most of them give it.
"""

import dataclasses

import numpy as np

from mpomdp_agents.auto.candidates import MadeGuide
from mpomdp_agents.auto.effort import UnfitError, step_cost
from mpomdp_agents.beliefs.sampling import resampled_rows
from mpomdp_agents.policies.base import Policy
from mpomdp_envs.compiled import FloatMatrix, Floats, IntMatrix, Ints, Rng
from mpomdp_envs.compiled.functions import compiled
from mpomdp_envs.compiled.rng import draw_seed, seeded_rng
from mpomdp_envs.compiled.structs import Bools, IntCube
from mpomdp_envs.model import Model
from mpomdp_envs.runtime import Runtime, calls
from mpomdp_envs.runtime.calls import Rules

_FEWEST_PARTICLES, _MOST_PARTICLES = 16, 128  # for each agent
_DECISION_WORK, _AGENT_WORK = 20_000_000, 100_000  # The second is spent in Python.
_SAMPLED_STARTS = 64


@compiled
def _draw_starts(rules: Rules, seen: IntCube, rng: Rng, states: IntMatrix) -> None:
    for row in range(len(states)):
        calls.sample_start_given(rules, seen[row], rng, states[row])


@compiled
def _start(rules: Rules, seen: IntCube, memories: FloatMatrix) -> None:
    for row in range(len(memories)):
        calls.start_guide(rules, seen[row], memories[row])


@compiled
def _act(rules: Rules, memories: FloatMatrix, rng: Rng, actions: IntMatrix) -> None:
    for row in range(len(memories)):
        calls.guide_actions(rules, memories[row], rng, actions[row])


@compiled
def _update(rules: Rules, memories: FloatMatrix, actions: IntMatrix, seen: IntCube) -> None:
    for row in range(len(memories)):
        calls.update_guide(rules, memories[row], actions[row], seen[row])


class Imagination:
    """One agent's particles."""

    def __init__(self, runtime: Runtime, agent: int, count: int) -> None:
        model, self._runtime, self._agent = runtime.model, runtime, agent
        assert model.guide is not None
        self.states = np.zeros((count, len(model.state_sizes)), np.int32)
        self._memories = np.zeros((count, model.guide.memory_size))
        self._actions = np.zeros((count, model.n_agents), np.int32)

    def begin(self, own: Ints, is_common: Bools, seed: int) -> None:
        runtime, agent, self._random = self._runtime, self._agent, np.random.default_rng(seed)
        rng = runtime.rng(self._random)
        seen = runtime.observe_starts(runtime.sample_starts(len(self.states), rng))
        # What all agents are shown alike, such as a map, need not be imagined.
        seen[:, agent], seen[..., is_common] = own, own[is_common]
        _draw_starts(runtime.rules, seen, rng, self.states)
        seen = runtime.observe_starts(self.states)
        logs = np.where((seen[:, agent] == own).all(axis=1), 0, -np.inf)
        _start(runtime.rules, self._keep(logs, self.states, seen, own), self._memories)

    def update(self, action: int, own: Ints) -> None:
        runtime, agent, actions = self._runtime, self._agent, self._actions
        # A model may refuse a masked action, even in a state that is only imagined.
        allowed = runtime.masks(self._seen)[:, agent]
        actions[:, agent] = np.where(allowed[:, action], action, allowed.argmax(axis=1))
        steps = runtime.step(self.states, actions, runtime.rng(self._random))
        rows = steps.observations[0].copy()  # Only the agent's row is read.
        actions[:, agent], rows[agent] = action, own
        logs = runtime.log_likelihoods(np.array([agent], np.int32), rows, steps.states, actions)
        ended, states, seen = steps.terminated, steps.states, steps.observations
        # The real episode goes on. No model is asked to step on from an end, so those wait.
        logs[ended], states[ended], seen[ended] = -np.inf, self.states[ended], self._seen[ended]
        seen = self._keep(logs, states, seen, own)
        _update(runtime.rules, self._memories, self._actions, seen)

    def _keep(self, logs: Floats, states: IntMatrix, seen: IntCube, own: Ints) -> IntCube:
        """Resample. It returns the particles' observations, with the agent's `own` put in.

        If no particle fits, all stay, and the guide still gets to know what the agent saw.
        """
        logs = logs if logs.max() > -np.inf else np.zeros(len(logs))
        kept = resampled_rows(logs, len(logs), self._random)
        self.states, self._seen, seen = states[kept], seen[kept], seen[kept]
        self._memories, self._actions = self._memories[kept], self._actions[kept]
        seen[:, self._agent] = own
        return seen

    def decide(self, allowed: Bools) -> int:
        _act(self._runtime.rules, self._memories, self._runtime.rng(self._random), self._actions)
        votes = np.bincount(self._actions[:, self._agent], minlength=len(allowed))
        return int(np.where(allowed, votes, -1).argmax())


class ImaginingPolicy(Policy):
    def __init__(self, model: Model, max_cycles: int, seed: int | None, made: "Imagining") -> None:
        super().__init__(model, max_cycles, seed)
        self._runtime, self._is_common = model.bind(), made.is_common
        self._minds = [
            Imagination(self._runtime, agent, made.particles) for agent in range(model.n_agents)
        ]

    def _begin(self, observations: IntMatrix) -> None:
        for mind, own in zip(self._minds, observations, strict=True):
            mind.begin(own, self._is_common, draw_seed(self._random))

    def _update(self, actions: Ints, observations: IntMatrix) -> None:
        for mind, action, own in zip(self._minds, actions, observations, strict=True):
            mind.update(action, own)

    def _decide(self, observations: IntMatrix) -> Ints:
        self._runtime.retain([mind.states for mind in self._minds])
        allowed = self._runtime.masks(observations[None])[0]
        return np.array(
            [mind.decide(own) for mind, own in zip(self._minds, allowed, strict=True)], np.int32
        )


@dataclasses.dataclass(frozen=True, eq=False)
class Imagining(MadeGuide):
    name = "guide"
    particles: int
    is_common: Bools  # [entry]: whether all agents' first observations agree in it
    cost: float

    def alone(self, model: Model, max_cycles: int, seed: int | None) -> Policy:
        return ImaginingPolicy(model, max_cycles, seed, self)

    def decision_cost(self) -> float:
        return self.cost


def imagine(runtime: Runtime, random: np.random.Generator) -> Imagining:
    model = runtime.model
    assert model.guide is not None
    if model.likelihood is None:
        raise UnfitError("the model gives no likelihood to weigh particles by")
    each = 2 * step_cost(runtime) + model.guide.memory_size
    count = min(int((_DECISION_WORK / model.n_agents - _AGENT_WORK) / each), _MOST_PARTICLES)
    if count < _FEWEST_PARTICLES:
        raise UnfitError("a decision has no time for each agent to simulate the team")
    seen = runtime.observe_starts(runtime.sample_starts(_SAMPLED_STARTS, seeded_rng(random)))
    is_common = (seen == seen[:, :1]).all(axis=(0, 1))
    runtime.retain(())
    return Imagining(count, is_common, model.n_agents * (_AGENT_WORK + count * each))
