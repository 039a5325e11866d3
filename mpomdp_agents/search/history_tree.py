"""POMCP (Silver and Veness, 2010), with factored statistics or trees (Amato and Oliehoek, 2015).

The paper gives the factored trees as Algorithm 5. POMCP is that with one tree and one factor, the
whole team; factored statistics are one tree whose nodes hold every factor.
"""

import numpy as np

from mpomdp_agents.beliefs.filters import FirstSteps
from mpomdp_agents.beliefs.sampling import draw_state
from mpomdp_agents.options import Part
from mpomdp_agents.search.backup import roll_out_and_back_up
from mpomdp_agents.search.histories import (
    Histories,
    NodeLog,
    descend,
    has_space,
    keep_particle,
    make_roots,
    start_at_roots,
)
from mpomdp_agents.search.rerooting import keep_subtrees, load_rerooting
from mpomdp_agents.search.selection import select_actions
from mpomdp_agents.search.storage import Store
from mpomdp_agents.search.tree import Tree
from mpomdp_agents.simulation.stepping import advance, fresh_gain, spare_state
from mpomdp_envs.compiled import IntMatrix, Ints
from mpomdp_envs.compiled.functions import compiled
from mpomdp_envs.compiled.structs import scratch
from mpomdp_envs.runtime import Runtime

_FIRST_STEP_ENTRIES = 2**20  # The room for first steps, in integers.


@compiled
def simulate(histories: Histories) -> None:
    """Algorithm 5, with its recursion as a loop down the trees and one back up."""
    simulation, statistics = histories.simulation, histories.statistics
    root, outcome = simulation.root, simulation.outcome
    state = draw_state(root.belief, simulation.rng)  # s ~ b
    observations, level = root.observations, 0
    start_at_roots(histories)
    while True:
        select_actions(statistics, simulation, level, observations)  # a <- argmax of the UCB
        successor, gain = spare_state(simulation), fresh_gain(simulation, level)
        ended = advance(simulation, state, successor, 1.0, gain)  # s', o, r ~ G(s, a)
        state, observations, level = successor, outcome.observations, level + 1
        if level == 1 and not ended:
            keep_particle(histories, state)  # B(hao) <- B(hao) + {s'}
        if ended or level == root.depth:
            break
        if not descend(histories, level):  # h <- hao; roll out if it is new to any tree
            break
    roll_out_and_back_up(statistics, simulation, state, observations, level, ended)


@compiled
def _simulate_many(histories: Histories, count: int) -> int:
    make_roots(histories)
    for done in range(count):
        if not has_space(histories):
            return done
        simulate(histories)
    return count


class HistoryTree(Tree):
    parts = (Part.HISTORIES,)

    def _assemble(self, runtime: Runtime) -> list[Store]:
        n_trees = self.keys.scopes.count
        self.table.reserve = n_trees
        log = NodeLog(rows=np.zeros((0, 3), np.int32), reserve=n_trees * (self.settings.depth + 1))
        self._histories = Histories(
            simulation=self.simulation,
            statistics=self.statistics,
            keys=self.keys,
            table=self.table,
            log=log,
            root_keys=scratch(n_trees, np.int64),
            path=scratch(n_trees, np.int64),
        )
        if self.settings.reuse_tree:
            load_rerooting(self._histories)
        return [log]

    def collect_first_steps(self) -> None:
        """Keep the first step of the early simulations, to top up a rejection filter with."""
        histories, simulation = self._histories, self.simulation
        shapes = simulation.actions.shape, simulation.outcome.observations.shape
        width = simulation.states.shape[1]
        row_size = width + simulation.actions.size + simulation.outcome.observations.size
        count = min(self.settings.simulations, _FIRST_STEP_ENTRIES // row_size + 1)
        histories.first_actions = np.zeros((count, *shapes[0]), np.int32)
        histories.first_observations = np.zeros((count, *shapes[1]), np.int32)
        histories.first_states = np.zeros((count, width), np.int32)

    def first_steps(self) -> FirstSteps:
        histories, count = self._histories, self._histories.n_first_steps
        return FirstSteps(
            histories.first_actions[:count],
            histories.first_observations[:count],
            histories.first_states[:count],
        )

    def rows_in_use(self) -> list[IntMatrix]:
        return [self.first_steps().states] if self._histories.n_first_steps else []

    def clear(self) -> None:
        super().clear()
        self._histories.n_first_steps = 0

    def follow(self, actions: Ints, observations: IntMatrix) -> None:
        self._histories.n_first_steps, self.statistics.frozen = 0, False
        if not self.settings.reuse_tree or not keep_subtrees(
            self._histories, actions, observations
        ):
            self.clear()

    def _simulate(self, count: int) -> int:
        return _simulate_many(self._histories, count)
