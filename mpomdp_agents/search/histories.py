"""How the history trees are stored, and walked.

There is one tree for each scope of `keys`. A history is a cell of the table, under the hash of
everything done and seen along it. It gets a node of statistics when it is first revisited.
"""

import numpy as np

from mpomdp_agents.search.keys import Keys, hash_actions, hash_observations, scope_hash
from mpomdp_agents.search.statistics import Statistics, new_node
from mpomdp_agents.search.storage import (
    ABSENT,
    Store,
    Table,
    combine,
    has_room,
    home_of,
    locate,
    prefetch,
)
from mpomdp_agents.simulation.stepping import Simulation
from mpomdp_envs.compiled import IntMatrix, Ints, Struct
from mpomdp_envs.compiled.functions import compiled
from mpomdp_envs.compiled.structs import IntCube, Longs
from mpomdp_envs.runtime.calls import copy, copy_rows

NODE, PARENT, TREE = range(3)


class NodeLog(Store):
    """Every node, after its parent."""

    _columns = ("rows",)
    rows: IntMatrix


class Histories(Struct):
    simulation: Simulation
    statistics: Statistics
    keys: Keys
    table: Table  # item: the history's node, or ABSENT; owner: its parent's node
    log: NodeLog
    root_keys: Longs  # by tree
    path: Longs  # by tree: the key of the current history
    n_first_steps: int
    first_actions: IntMatrix
    first_observations: IntCube
    first_states: IntMatrix


@compiled
def log_node(log: NodeLog, node: int, parent: int, tree: int) -> None:
    row = log.rows[log.used]
    row[NODE], row[PARENT], row[TREE] = node, parent, tree
    log.used += 1


@compiled
def add_node(histories: Histories, tree: int, parent: int) -> int:
    node = new_node(histories.statistics, tree, histories.simulation.rng)
    log_node(histories.log, node, parent, tree)
    return node


@compiled
def has_space(histories: Histories) -> bool:
    return histories.statistics.frozen or (
        has_room(histories.statistics.store)
        and has_room(histories.table)
        and has_room(histories.log)
    )


@compiled
def make_roots(histories: Histories) -> None:
    """For the trees that have none: all of them at first, and some after a move."""
    roots = histories.statistics.nodes[0]
    if histories.log.used == 0:
        for tree in range(len(roots)):
            roots[tree], histories.root_keys[tree] = ABSENT, combine(0, tree + 1)
    for tree in range(len(roots)):
        if np.int32(roots[tree]) == ABSENT:
            roots[tree] = add_node(histories, tree, ABSENT)


@compiled
def start_at_roots(histories: Histories) -> None:
    simulation = histories.simulation
    copy(histories.path, histories.root_keys)
    copy(simulation.memory, simulation.root.memory)
    simulation.outcome.wants_observations = True


@compiled
def keep_particle(histories: Histories, state: Ints) -> None:
    """Note a first step while there is room. Only the root's children can top up a filter."""
    simulation, row = histories.simulation, histories.n_first_steps
    if row < len(histories.first_states):
        copy(histories.first_actions[row], simulation.actions)
        copy_rows(histories.first_observations[row], simulation.outcome.observations)
        copy(histories.first_states[row], state)
        histories.n_first_steps += 1


@compiled
def descend(histories: Histories, level: int) -> bool:
    """Move every tree to its child at `level`, and return whether all had been there before."""
    _extend_path(histories)
    new, bare = _look_up_path(histories, level)
    if histories.statistics.frozen:
        return bare == 0
    histories.table.used += new
    if bare and not new:
        _add_missing_nodes(histories, level)
    return new == 0


@compiled
def _extend_path(histories: Histories) -> None:
    """By the last step. All cells are asked for first, so that the waits for memory overlap."""
    simulation, keys = histories.simulation, histories.keys
    hash_actions(keys, simulation.actions)
    hash_observations(keys, simulation.outcome.observations)
    path, cells = histories.path, histories.table.cells
    for tree in range(len(path)):
        path[tree] = combine(path[tree], scope_hash(keys, tree))
        prefetch(cells, home_of(cells, path[tree]))


@compiled
def _look_up_path(histories: Histories, level: int) -> tuple[int, int]:
    """Find or enter each history, and count those that are new and those without a node."""
    statistics, path, cells = histories.statistics, histories.path, histories.table.cells
    parents, nodes, frozen = statistics.nodes[level - 1], statistics.nodes[level], statistics.frozen
    entries, new, bare = statistics.store.entries, 0, 0
    for tree in range(len(path)):
        cell = locate(cells, path[tree])
        is_new = cell.key == 0
        node = cell.item + ABSENT * is_new  # An empty cell is all zeros.
        if not frozen:
            cell.key, cell.item, cell.owner = path[tree], node, parents[tree]
        new, bare, nodes[tree] = new + is_new, bare + (node == ABSENT), node
        prefetch(entries, node)
        prefetch(entries, node + 4)
    return new, bare


@compiled
def _add_missing_nodes(histories: Histories, level: int) -> None:
    parents, nodes = histories.statistics.nodes[level - 1], histories.statistics.nodes[level]
    for tree in range(len(nodes)):
        if np.int32(nodes[tree]) == ABSENT:
            nodes[tree] = add_node(histories, tree, parents[tree])
            locate(histories.table.cells, histories.path[tree]).item = nodes[tree]
