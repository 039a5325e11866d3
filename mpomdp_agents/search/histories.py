"""What a history tree consists of."""

from mpomdp_agents.search.keys import Keys
from mpomdp_agents.search.statistics import Statistics, new_node
from mpomdp_agents.search.storage import Store, Table, has_room
from mpomdp_agents.simulation.stepping import Simulation
from mpomdp_envs.compiled import IntMatrix, Struct
from mpomdp_envs.compiled.functions import compiled
from mpomdp_envs.compiled.structs import IntCube, Longs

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
