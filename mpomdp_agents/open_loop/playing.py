"""Scoring fixed sequences on the simulator.

A sequence is [row, agent]. One that is shorter than the episode starts again from its first row.
"""

import numpy as np

from mpomdp_agents.auto.effort import WORK_PER_CALL, Effort, step_cost
from mpomdp_agents.auto.trial import fresh_seeds, seed_of_step
from mpomdp_agents.simulation.stepping import constant_actions
from mpomdp_envs.compiled import (
    BoolMatrix,
    FloatMatrix,
    Floats,
    IntMatrix,
    Ints,
    Outcome,
    Rng,
    Struct,
)
from mpomdp_envs.compiled.functions import compiled
from mpomdp_envs.compiled.rng import mix
from mpomdp_envs.compiled.structs import IntCube, Longs
from mpomdp_envs.runtime import Runtime, calls
from mpomdp_envs.runtime.calls import Rules

_CALL_OVERHEAD = 60_000


def blind_step_cost(runtime: Runtime) -> float:
    """`step_cost` allows for tallying and observing. Here only a mask needs the observations."""
    if runtime.holds_states:
        return step_cost(runtime)
    return step_cost(runtime) / (2 if runtime.model.mask or runtime.model.capacities else 4)


class Space(Struct):
    """What an episode works in."""

    noise: Rng
    own_rng: Rng
    outcome: Outcome
    states: IntMatrix  # two rows, written in turn
    actions: Ints
    allowed: BoolMatrix


def new_space(runtime: Runtime) -> Space:
    model = runtime.model
    return Space(
        noise=Rng(quick=True),
        own_rng=Rng(),
        outcome=runtime.new_outcome(),
        states=np.zeros((2, len(model.state_sizes))),
        actions=np.zeros(model.n_agents),
        allowed=model.existing_actions.copy(),
    )


@compiled
def _play_episode(
    rules: Rules, space: Space, sequence: IntMatrix, seed: int, rewards: Floats
) -> int:
    """Add each step's discounted reward to `rewards`, and return the steps played."""
    outcome, states, actions = space.outcome, space.states, space.actions
    space.noise.state, space.own_rng.state = seed, mix(seed)
    calls.sample_start(rules, space.noise, states[0])
    if outcome.wants_observations:
        calls.observe_start(rules, states[0], outcome.observations)
    weight, row = 1.0, 0
    for step in range(len(rewards)):
        seen, state, successor = outcome.observations, states[step & 1], states[~step & 1]
        constant_actions(rules, sequence[row], seen, space.allowed, space.own_rng, actions)
        space.noise.state = seed_of_step(seed, step)
        reward, ended = calls.step(rules, state, actions, space.noise, successor, outcome)
        rewards[step] += weight * reward
        if ended:
            return step + 1
        weight, row = weight * rules.discount, row + 1 if row + 1 < len(sequence) else 0
    return len(rewards)


@compiled
def _play(
    rules: Rules, space: Space, sequences: IntCube, seeds: Longs, rewards: FloatMatrix
) -> int:
    steps = 0
    for index in range(len(sequences)):
        for seed in seeds:
            steps += _play_episode(rules, space, sequences[index], seed, rewards[index])
    return steps


class Player:
    def __init__(self, runtime: Runtime, horizon: int, random: np.random.Generator) -> None:
        self.model, self.horizon, self.random = runtime.model, horizon, random
        self.step_cost = blind_step_cost(runtime)
        self._runtime, self._space = runtime, new_space(runtime)
        self._space.outcome.wants_observations = self.model.mask is not None
        self.episode_cost = horizon * self.step_cost  # in the last batch

    def rewards(self, sequences: IntCube, episodes: int, effort: Effort) -> FloatMatrix:
        """[sequence, step]: mean discounted rewards in new episodes, with the same luck for all."""
        seeds = fresh_seeds(self.random, episodes)
        rewards, steps = np.zeros((len(sequences), self.horizon)), 0
        most = int(WORK_PER_CALL / (self.horizon * self.step_cost)) + 1  # episodes in one call
        width = max(most // episodes, 1)
        for first in range(0, len(sequences), width):
            some = slice(first, first + width)
            for start in range(0, episodes, most):
                batch = sequences[some], seeds[start : start + most], rewards[some]
                played = _play(self._runtime.rules, self._space, *batch)
                self._runtime.retain(())
                effort.spend(_CALL_OVERHEAD + played * self.step_cost)
                steps += played
        self.episode_cost = steps * self.step_cost / (len(sequences) * episodes)
        return rewards / episodes

    def returns(self, sequences: IntCube, work: float, effort: Effort) -> Floats:
        """Their means, over as many episodes as `work` allows for all, and at least one."""
        return self.rewards(sequences, self.episodes(work / len(sequences)), effort).sum(axis=1)

    def episodes(self, work: float) -> int:
        return max(int(work / self.episode_cost), 1)
