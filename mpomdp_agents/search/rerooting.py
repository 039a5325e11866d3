"""Keeping the part of a history tree that lies under what happened."""

import numpy as np

from mpomdp_agents.search.histories import NODE, PARENT, TREE, Histories, log_node
from mpomdp_agents.search.keys import hash_actions, hash_observations, scope_hash
from mpomdp_agents.search.statistics import CHUNK, FIRST_CHUNK, TRIED, Entries
from mpomdp_agents.search.storage import ABSENT, Table, combine, locate, put
from mpomdp_envs.compiled import IntMatrix, Ints
from mpomdp_envs.compiled.functions import compiled


def keep_subtrees(histories: Histories, actions: Ints, observations: IntMatrix) -> bool:
    """Keep only the survivors. False if there are none: the tree is then to be cleared."""
    if histories.log.used == 0 or not _move_roots(histories, actions, observations):
        return False
    store, table = histories.statistics.store, histories.table
    kept = Entries(
        entries=np.empty(store.used, store.entries.dtype),
        codes=np.empty((store.used, store.codes.shape[1]), np.int64),
    )
    kept_table = Table(cells=np.zeros(table.cells.shape, table.cells.dtype))
    _copy_survivors(histories, kept, kept_table, np.full(store.used, ABSENT, np.int32))
    store.used = 0
    _copy_entries(kept, 0, kept.used, store)
    table.cells, table.used = kept_table.cells, kept_table.used
    return True


def load_rerooting(histories: Histories) -> None:
    """On an empty tree: so that the first real use, inside a timed search, need not compile."""
    _copy_survivors(histories, Entries(), Table(), np.zeros(1, np.int32))
    _copy_entries(histories.statistics.store, 0, 0, histories.statistics.store)


@compiled
def _move_roots(histories: Histories, actions: Ints, observations: IntMatrix) -> bool:
    keys, roots, any_found = histories.keys, histories.statistics.nodes[0], False
    hash_actions(keys, actions)
    hash_observations(keys, observations)
    for tree in range(len(roots)):
        histories.root_keys[tree] = combine(histories.root_keys[tree], scope_hash(keys, tree))
        cell = locate(histories.table.cells, histories.root_keys[tree])
        roots[tree] = cell.item if cell.key else ABSENT
        any_found |= cell.key != 0 and cell.item != ABSENT
    return any_found


@compiled
def _copy_entries(source: Entries, first: int, count: int, target: Entries) -> int:
    start = target.used
    for offset in range(count):
        target.entries[start + offset] = source.entries[first + offset]
        if source.codes.shape[1]:
            target.codes[start + offset, 0] = source.codes[first + offset, 0]
    target.used += count
    return start


@compiled
def _copy_node(histories: Histories, node: int, tree: int, target: Entries) -> int:
    statistics, source = histories.statistics, histories.statistics.store
    copied = _copy_entries(source, node, statistics.node_sizes[tree], target)
    first_sparse = max(statistics.first_factor[tree], statistics.n_dense)
    for factor in range(first_sparse, statistics.first_factor[tree + 1]):
        old, new = node + statistics.offsets[factor], copied + statistics.offsets[factor]
        target.entries[new + FIRST_CHUNK].value = np.inf  # The last choice has moved.
        chunk = source.codes[old + TRIED, 0]
        is_last = chunk == old + FIRST_CHUNK
        target.codes[new + TRIED, 0] = new + FIRST_CHUNK if is_last else target.used
        while not is_last:
            moved = _copy_entries(source, chunk, 1 + CHUNK, target)
            chunk = source.entries[chunk].count
            is_last = chunk == old + FIRST_CHUNK
            target.entries[moved].count = new + FIRST_CHUNK if is_last else target.used
    return copied


@compiled
def _copy_survivors(histories: Histories, kept: Entries, kept_table: Table, moved: Ints) -> None:
    """`moved[node]` becomes where the node went."""
    log, roots = histories.log, histories.statistics.nodes[0]
    n_nodes, log.used = log.used, 0
    for row in range(n_nodes):
        node, parent, tree = log.rows[row, NODE], log.rows[row, PARENT], log.rows[row, TREE]
        new_parent = ABSENT if parent == ABSENT else moved[parent]
        if new_parent != ABSENT or node == roots[tree]:
            moved[node] = _copy_node(histories, node, tree, kept)
            log_node(log, moved[node], new_parent, tree)
    for tree in range(len(roots)):
        if np.int32(roots[tree]) != ABSENT:
            roots[tree] = moved[roots[tree]]
    for cell in histories.table.cells:
        if cell.key and moved[cell.owner] != ABSENT:
            node = ABSENT if cell.item == ABSENT else moved[cell.item]
            put(kept_table, cell.key, node, moved[cell.owner])
