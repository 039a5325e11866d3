"""Sparse-PFT (Lim et al., 2023), with factored statistics or trees (Galesloot et al., 2024).

A node is a small weighted set of particles. Each tree lists a node's children by its own part of
the joint action, so with a tree per factor the nodes are shared.

A node keeps only the particles that go on. Those that terminate keep their share of the weight and
earn nothing more, which is the same as scaling the node's later return by its `survival`.
"""

import math

import numpy as np

from mpomdp_agents.beliefs.sampling import draw_index, draw_state, normalize_logs
from mpomdp_agents.search.belief_nodes import ROOT, Beliefs, ParticleTree, enter, node_key, prepare
from mpomdp_agents.search.keys import hash_actions, scope_hash
from mpomdp_agents.search.selection import select_actions
from mpomdp_agents.search.statistics import record_return
from mpomdp_agents.search.storage import (
    ABSENT,
    Store,
    list_append,
    list_item,
    list_length,
)
from mpomdp_agents.simulation.stepping import (
    accumulate,
    advance,
    fresh_gain,
    roll_out,
    spare_state,
)
from mpomdp_envs.compiled.functions import compiled
from mpomdp_envs.runtime import Runtime
from mpomdp_envs.runtime.calls import copy, copy_rows, log_likelihood

_OBSERVATION_TRIES = 20


@compiled
def _children_key(beliefs: Beliefs, belief: int, tree: int) -> int:
    return node_key(belief, tree, scope_hash(beliefs.keys, tree))


@compiled
def _existing_child(beliefs: Beliefs, belief: int) -> int:
    """A random child under the chosen actions, or ABSENT if some tree may still add one."""
    n_trees, rng = beliefs.keys.scopes.count, beliefs.simulation.rng
    hash_actions(beliefs.keys, beliefs.simulation.actions)
    for tree in range(n_trees):
        if list_length(beliefs.table, _children_key(beliefs, belief, tree)) < beliefs.max_children:
            return ABSENT
    key = _children_key(beliefs, belief, rng.integers(n_trees))
    return list_item(beliefs.table, key, rng.integers(list_length(beliefs.table, key)))


@compiled
def _step_particles(beliefs: Beliefs, parent: int, child: int) -> None:
    """Move every particle, and weight those that go on by one sampled observation."""
    simulation, nodes = beliefs.simulation, beliefs.nodes
    rules, outcome, rng = simulation.rules, simulation.outcome, simulation.rng
    states, weights, observations = nodes.states, nodes.weights, nodes.observations[child]
    gain, survival, witness = nodes.gains[child], 0.0, ABSENT
    gain.fill(0.0)
    for particle in range(weights.shape[1]):
        weight, successor = weights[parent, particle], states[child, particle]
        outcome.wants_observations = witness == ABSENT
        if weight > 0 and not advance(
            simulation, states[parent, particle], successor, weight, gain
        ):
            survival += weight
            if witness == ABSENT:
                witness = particle
                copy_rows(observations, outcome.observations)
        else:
            weight = 0.0
        weights[child, particle] = weight
    nodes.survival[child], nodes.statistics[child] = survival, ABSENT
    if witness == ABSENT:
        return

    # The observation comes from a step of its own, so it may suit none of the particles. Then the
    # one that a surviving particle gave, kept above, stands in.
    outcome.wants_observations, sampled = True, False
    for _ in range(_OBSERVATION_TRIES):
        source = states[parent, draw_index(weights[parent], rng)]
        if not advance(simulation, source, spare_state(simulation), 0.0, beliefs.ignored_gain):
            sampled = True
            break
    logs = beliefs.logs
    for attempt in range(0 if sampled else 1, 2):
        seen = observations if attempt else outcome.observations
        for particle in range(len(logs)):
            logs[particle] = -np.inf
            if weights[child, particle] > 0:
                state = states[child, particle]
                fit = log_likelihood(rules, rules.everyone, seen, state, simulation.actions)
                logs[particle] = math.log(weights[child, particle]) + fit
        if normalize_logs(logs, logs) > -np.inf:
            copy_rows(observations, seen)
            copy(weights[child], logs)
            return
    raise ValueError("the model's likelihood is 0 for an observation that its step produced")


@compiled
def _expand(beliefs: Beliefs, parent: int) -> int:
    nodes, child = beliefs.nodes, beliefs.nodes.used
    if parent == ROOT:  # The root stands for the whole belief, so it is drawn afresh each time.
        for particle in range(nodes.weights.shape[1]):
            drawn = draw_state(beliefs.simulation.root.belief, beliefs.simulation.rng)
            copy(nodes.states[ROOT, particle], drawn)
        nodes.weights[ROOT].fill(1 / nodes.weights.shape[1])
    _step_particles(beliefs, parent, child)
    if not beliefs.statistics.frozen:
        nodes.used += 1
        for tree in range(beliefs.keys.scopes.count):
            list_append(beliefs.table, _children_key(beliefs, parent, tree), child)
    return child


@compiled
def _simulate(beliefs: Beliefs) -> None:
    simulation, statistics, nodes = beliefs.simulation, beliefs.statistics, beliefs.nodes
    belief, observations, depth = ROOT, simulation.root.observations, simulation.root.depth
    level, is_new = 0, False
    while level < depth and not is_new and enter(beliefs, belief, level):
        select_actions(statistics, simulation, level, observations)
        child = _existing_child(beliefs, belief)
        is_new = child == ABSENT
        belief = _expand(beliefs, belief) if is_new else child
        observations = nodes.observations[belief]
        copy(simulation.gains[level], nodes.gains[belief])
        beliefs.survival[level] = nodes.survival[belief]
        level += 1
        if nodes.survival[belief] == 0:
            break
    tail = fresh_gain(simulation, level)
    for particle in range(nodes.weights.shape[1]):
        state, weight = nodes.states[belief, particle], nodes.weights[belief, particle]
        if weight > 0:
            roll_out(simulation, state, observations, depth - level, weight, tail)
    simulation.deepest = max(simulation.deepest, level)
    for back in range(level - 1, -1, -1):
        weight = simulation.rules.discount * beliefs.survival[back]
        record_return(statistics, back, accumulate(simulation, back, weight))


@compiled
def _simulate_many(beliefs: Beliefs, count: int) -> int:
    for done in range(count):
        if not prepare(beliefs):
            return done
        _simulate(beliefs)
    return count


class BeliefTree(ParticleTree):
    def _assemble(self, runtime: Runtime) -> list[Store]:
        self.table.reserve = self.keys.scopes.count
        return self._assemble_beliefs(runtime, self.settings.node_particles, 1)

    def _simulate(self, count: int) -> int:
        return _simulate_many(self._beliefs, count)
