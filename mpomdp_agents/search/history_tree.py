"""POMCP (Silver and Veness, 2010), with factored statistics or trees (Amato and Oliehoek, 2015).

There is one tree for each scope of `keys`. A history is a cell of the table, under the hash of
everything done and seen along it. It gets a node of statistics when it is first revisited.
"""

import numpy as np

from mpomdp_agents.beliefs.filters import FirstSteps
from mpomdp_agents.beliefs.sampling import draw_state
from mpomdp_agents.options import Part
from mpomdp_agents.search.backup import roll_out_and_back_up
from mpomdp_agents.search.histories import Histories, NodeLog, add_node, has_space
from mpomdp_agents.search.keys import hash_actions, hash_observations, scope_hash
from mpomdp_agents.search.rerooting import keep_subtrees, load_rerooting
from mpomdp_agents.search.selection import select_actions
from mpomdp_agents.search.storage import ABSENT, Store, combine, home_of, locate, prefetch
from mpomdp_agents.search.tree import Tree
from mpomdp_agents.simulation.stepping import advance, fresh_gain, spare_state
from mpomdp_envs.compiled import IntMatrix, Ints
from mpomdp_envs.compiled.functions import compiled
from mpomdp_envs.compiled.structs import scratch
from mpomdp_envs.runtime import Runtime
from mpomdp_envs.runtime.calls import copy, copy_rows

_FIRST_STEP_ENTRIES = 2**20  # The room for first steps, in integers.


@compiled
def _descend(histories: Histories, level: int) -> bool:
    """Move every tree to its child at `level`, and return whether all had been there before."""
    simulation, statistics, keys = histories.simulation, histories.statistics, histories.keys
    hash_actions(keys, simulation.actions)
    hash_observations(keys, simulation.outcome.observations)
    path, cells, frozen = histories.path, histories.table.cells, statistics.frozen
    parents, nodes = statistics.nodes[level - 1], statistics.nodes[level]
    for tree in range(len(path)):
        path[tree] = combine(path[tree], scope_hash(keys, tree))
        prefetch(cells, home_of(cells, path[tree]))
    entries, codes, new, bare = statistics.store.entries, statistics.store.codes, 0, 0
    for tree in range(len(path)):
        cell = locate(cells, path[tree])
        is_new = cell.key == 0
        node = cell.item + ABSENT * is_new  # An empty cell is all zeros.
        if not frozen:
            cell.key, cell.item, cell.owner = path[tree], node, parents[tree]
        new, bare, nodes[tree] = new + is_new, bare + (node == ABSENT), node
        prefetch(entries, node)
        prefetch(entries, node + 4)
        prefetch(codes, node)
    if frozen:
        return bare == 0
    histories.table.used += new
    if bare and not new:
        for tree in range(len(path)):
            if np.int32(nodes[tree]) == ABSENT:
                nodes[tree] = add_node(histories, tree, parents[tree])
                locate(cells, path[tree]).item = nodes[tree]
    return new == 0


@compiled
def _note_first_step(histories: Histories, state: Ints) -> None:
    simulation, row = histories.simulation, histories.n_first_steps
    copy(histories.first_actions[row], simulation.actions)
    copy_rows(histories.first_observations[row], simulation.outcome.observations)
    copy(histories.first_states[row], state)
    histories.n_first_steps += 1


@compiled
def _simulate(histories: Histories) -> None:
    simulation, statistics = histories.simulation, histories.statistics
    root, outcome = simulation.root, simulation.outcome
    state, observations, level = draw_state(root.belief, simulation.rng), root.observations, 0
    copy(histories.path, histories.root_keys)
    copy(simulation.memory, root.memory)
    outcome.wants_observations = True
    while True:
        select_actions(statistics, simulation, level, observations)
        successor = spare_state(simulation)
        ended = advance(simulation, state, successor, 1.0, fresh_gain(simulation, level))
        state, observations, level = successor, outcome.observations, level + 1
        if level == 1 and not ended and histories.n_first_steps < len(histories.first_states):
            _note_first_step(histories, state)
        if ended or level == root.depth or not _descend(histories, level):
            break
    roll_out_and_back_up(statistics, simulation, state, observations, level, ended)


@compiled
def _simulate_many(histories: Histories, count: int) -> int:
    roots = histories.statistics.nodes[0]
    if histories.log.used == 0:
        for tree in range(len(roots)):
            roots[tree], histories.root_keys[tree] = ABSENT, combine(0, tree + 1)
    for tree in range(len(roots)):
        if np.int32(roots[tree]) == ABSENT:
            roots[tree] = add_node(histories, tree, ABSENT)
    for done in range(count):
        if not has_space(histories):
            return done
        _simulate(histories)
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
