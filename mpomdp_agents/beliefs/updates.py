"""One step of each kind of particle filter."""

import math

import numpy as np

from mpomdp_agents.beliefs.sampling import normalize_logs, resample
from mpomdp_agents.coordination.scopes import Scopes, members_of
from mpomdp_envs.compiled import BoolMatrix, Floats, IntMatrix, Ints, Outcome, Rng, Struct
from mpomdp_envs.compiled.functions import compiled
from mpomdp_envs.runtime.calls import (
    Rules,
    copy,
    fill_mask,
    log_likelihood,
    sample_start_given,
    step,
)


class Particles(Struct):
    """One equal group of particles for each scope, which heeds only that scope's observations."""

    rules: Rules
    rng: Rng
    outcome: Outcome
    scopes: Scopes
    states: IntMatrix
    logs: Floats  # weights, normalised within each group; -inf marks an empty slot
    evidence: Floats  # for each group, the log-likelihood of what it has seen
    weights: Floats  # over all groups together
    successors: IntMatrix
    sources: Ints
    spare: Ints
    threshold: float
    steps: int  # of the model, so far
    observation_lengths: Ints
    allowed: BoolMatrix
    allowed_in_particle: BoolMatrix
    blocks: Scopes  # the state entries of each block
    observed: IntMatrix  # [agent, action]: a block, or -1
    watchers: Ints


@compiled
def sample_starts_given(rules: Rules, observations: IntMatrix, rng: Rng, states: IntMatrix) -> None:
    for row in range(len(states)):
        sample_start_given(rules, observations, rng, states[row])


@compiled
def _admits_allowed_actions(particles: Particles) -> bool:
    """A group that heeds some agents only could hold a state where another's move is illegal."""
    if particles.scopes.count == 1 or not particles.rules.mask:
        return True
    fill_mask(particles.rules, particles.outcome.observations, particles.allowed_in_particle)
    for index in range(particles.allowed.size):
        if particles.allowed.flat[index] and not particles.allowed_in_particle.flat[index]:
            return False
    return True


@compiled
def _advance(particles: Particles, source: int, actions: Ints, target: int) -> bool:
    """Whether the successor is possible, given that the episode goes on."""
    state, successor = particles.states[source], particles.successors[target]
    _, ended = step(particles.rules, state, actions, particles.rng, successor, particles.outcome)
    particles.steps += 1
    return not ended and _admits_allowed_actions(particles)


@compiled
def _settle(particles: Particles, group: int, size: int) -> None:
    """Normalise a group, and resample it if its weights have grown uneven."""
    first, successors = group * size, particles.successors
    logs, weights = particles.logs[first:][:size], particles.weights[first:][:size]
    total = normalize_logs(logs, weights)
    particles.evidence[group] += total
    if total == -np.inf:
        return
    squares = 0.0
    for index in range(size):
        logs[index] -= total
        squares += weights[index] ** 2
    if size * squares > particles.threshold:
        resample(weights, particles.rng, particles.sources, particles.spare)
        for index in range(size):
            if particles.sources[index] != index:
                copy(successors[first + index], successors[first + particles.sources[index]])
        logs.fill(-math.log(size))


@compiled
def advance_rows(
    particles: Particles, actions: Ints, observations: IntMatrix, first: int, last: int, weigh: bool
) -> None:
    """Fill these rows of `successors`. With `weigh`, weight each by its group's observations.

    That is Algorithm 4, once for each group; `_settle` is its second half.
    """
    rules, logs = particles.rules, particles.logs
    size = len(particles.states) // particles.scopes.count
    fill_mask(rules, observations, particles.allowed)
    for row in range(first, last):
        if logs[row] == -np.inf or not _advance(particles, row, actions, row):
            logs[row] = -np.inf
        elif weigh:
            agents, state = members_of(particles.scopes, row // size), particles.successors[row]
            logs[row] += log_likelihood(rules, agents, observations, state, actions)
        if row % size == size - 1:
            _settle(particles, row // size, size)


@compiled
def _reproduces(particles: Particles, agents: Ints, observations: IntMatrix) -> bool:
    for agent in agents:
        for entry in range(particles.observation_lengths[agent]):
            if particles.outcome.observations[agent, entry] != observations[agent, entry]:
                return False
    return True


@compiled
def keep_matching(
    particles: Particles,
    group: int,
    actions: Ints,
    observations: IntMatrix,
    found: int,
    low: int,
    high: int,
) -> int:
    """Like `update_by_rejection`, but from each of the group's particles `low` to `high` once."""
    first = group * (len(particles.states) // particles.scopes.count)
    agents = members_of(particles.scopes, group)
    fill_mask(particles.rules, observations, particles.allowed)
    for source in range(first + low, first + high):
        if particles.logs[source] > -np.inf:
            possible = _advance(particles, source, actions, first + found)
            found += possible and _reproduces(particles, agents, observations)
    return found


@compiled
def update_by_rejection(
    particles: Particles,
    group: int,
    actions: Ints,
    observations: IntMatrix,
    found: int,
    attempts: int,
) -> int:
    """Go on filling a group's `successors`, `found` of which are done, and return how many are."""
    size = len(particles.states) // particles.scopes.count
    first, agents, present = group * size, members_of(particles.scopes, group), 0
    fill_mask(particles.rules, observations, particles.allowed)
    while present < size and particles.logs[first + present] > -np.inf:
        present += 1
    for _ in range(attempts if present else 0):
        if found == size:
            break
        source = first + particles.rng.integers(present)
        possible = _advance(particles, source, actions, first + found)
        found += possible and _reproduces(particles, agents, observations)
    return found


@compiled
def resample_blocks(
    particles: Particles, actions: Ints, observations: IntMatrix, first: int, last: int
) -> None:
    """Weight each of these blocks by the agents that looked at it, and resample it alone."""
    successors, logs, weights = particles.successors, particles.logs, particles.weights
    size = len(successors)
    for block in range(first, last):
        n_watchers = 0
        for agent in range(len(actions)):
            particles.watchers[n_watchers] = agent
            n_watchers += particles.observed[agent, actions[agent]] == block
        if n_watchers == 0:
            continue
        agents, entries = particles.watchers[:n_watchers], members_of(particles.blocks, block)
        for index in range(size):
            state = successors[index]
            logs[index] = log_likelihood(particles.rules, agents, observations, state, actions)
        if normalize_logs(logs, weights) == -np.inf:
            particles.evidence[0] = -np.inf
            return
        resample(weights, particles.rng, particles.sources, particles.spare)
        for index in range(size):
            source = particles.sources[index]
            if source != index:
                for entry in entries:
                    successors[index, entry] = successors[source, entry]
    logs.fill(-math.log(size))


@compiled
def combine_groups(particles: Particles) -> bool:
    """Fill `weights`, each group by its evidence (Section 4.2). False if no particle is left."""
    size = len(particles.states) // particles.scopes.count
    for group in range(particles.scopes.count):
        for index in range(group * size, (group + 1) * size):
            particles.weights[index] = particles.logs[index] + particles.evidence[group]
    return normalize_logs(particles.weights, particles.weights) > -np.inf
