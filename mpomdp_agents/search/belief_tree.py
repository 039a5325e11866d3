"""Sparse-PFT (Lim et al., 2023), with factored statistics or trees (Galesloot et al., 2024).

The paper gives the factored trees as Algorithm 6; the other two are that with one tree.

A node is a small weighted set of particles. Each tree lists a node's children by its own part of
the joint action, so with a tree per factor the nodes are shared.

A node keeps only the particles that go on. Those that terminate keep their share of the weight and
earn nothing more, which is the same as scaling the node's later return by its `survival`.
"""

from mpomdp_agents.beliefs.sampling import draw_state
from mpomdp_agents.search.backup import record_return
from mpomdp_agents.search.belief_nodes import (
    ROOT,
    Beliefs,
    ParticleTree,
    add_child,
    draw_child,
    enter,
    may_add_child,
    prepare,
)
from mpomdp_agents.search.belief_steps import step_belief
from mpomdp_agents.search.selection import select_actions
from mpomdp_agents.search.storage import Store
from mpomdp_agents.simulation.stepping import accumulate, fresh_gain, roll_out
from mpomdp_envs.compiled import IntMatrix
from mpomdp_envs.compiled.functions import compiled
from mpomdp_envs.runtime import Runtime
from mpomdp_envs.runtime.calls import copy


@compiled
def simulate(beliefs: Beliefs) -> None:
    """Algorithm 6, with its recursion as a loop down the trees and one back up."""
    simulation, statistics, nodes = beliefs.simulation, beliefs.statistics, beliefs.nodes
    belief, observations, level = ROOT, simulation.root.observations, 0
    while level < simulation.root.depth and enter(beliefs, belief, level):
        select_actions(statistics, simulation, level, observations)  # a <- argmax of the UCB
        is_new = may_add_child(beliefs, belief)  # if any tree has |Ch(b, a)| < C
        if is_new:
            belief = _new_child(beliefs, belief)  # b', rho <- G_PF(b, a), added to each Ch(b, a)
        else:
            belief = draw_child(beliefs, belief)  # b', rho ~ Ch(b, a)
        observations = nodes.observations[belief]
        copy(simulation.gains[level], nodes.gains[belief])
        beliefs.survival[level] = nodes.survival[belief]
        level += 1
        if is_new or nodes.survival[belief] == 0:
            break
    _roll_out_belief(beliefs, belief, observations, level)
    simulation.deepest = max(simulation.deepest, level)
    for back in range(level - 1, -1, -1):
        weight = simulation.rules.discount * beliefs.survival[back]
        returns = accumulate(simulation, back, weight)  # P <- rho + gamma * P
        record_return(statistics, back, returns)


@compiled
def _new_child(beliefs: Beliefs, parent: int) -> int:
    nodes, child = beliefs.nodes, beliefs.nodes.used
    if parent == ROOT:  # The root stands for the whole belief, so it is drawn afresh each time.
        for particle in range(nodes.weights.shape[1]):
            drawn = draw_state(beliefs.simulation.root.belief, beliefs.simulation.rng)
            copy(nodes.states[ROOT, particle], drawn)
        nodes.weights[ROOT].fill(1 / nodes.weights.shape[1])
    step_belief(beliefs, parent, child)
    add_child(beliefs, parent, child)
    return child


@compiled
def _roll_out_belief(beliefs: Beliefs, belief: int, observations: IntMatrix, level: int) -> None:
    """The weighted mean of a rollout from each particle."""
    simulation, nodes = beliefs.simulation, beliefs.nodes
    tail, steps = fresh_gain(simulation, level), simulation.root.depth - level
    for particle in range(nodes.weights.shape[1]):
        state, weight = nodes.states[belief, particle], nodes.weights[belief, particle]
        if weight > 0:
            roll_out(simulation, state, observations, steps, weight, tail)


@compiled
def _simulate_many(beliefs: Beliefs, count: int) -> int:
    for done in range(count):
        if not prepare(beliefs):
            return done
        simulate(beliefs)
    return count


class BeliefTree(ParticleTree):
    def _assemble(self, runtime: Runtime) -> list[Store]:
        self.table.reserve = self.keys.scopes.count
        return self._assemble_beliefs(runtime, self.settings.node_particles, 1)

    def _simulate(self, count: int) -> int:
        return _simulate_many(self._beliefs, count)
