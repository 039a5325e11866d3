"""The end of a simulation: the rollout, and the updates that close Algorithms 5 and 6."""

from typing import Any

from mpomdp_agents.options import MAX_SIMULATIONS
from mpomdp_agents.search.bounds import spread_for
from mpomdp_agents.search.statistics import Statistics, block_at
from mpomdp_agents.simulation.stepping import Simulation, accumulate, fresh_gain, roll_out
from mpomdp_envs.compiled import Floats, IntMatrix, Ints
from mpomdp_envs.compiled.functions import compiled


@compiled
def roll_out_and_back_up(
    statistics: Statistics,
    simulation: Simulation,
    state: Ints,
    observations: IntMatrix,
    level: int,
    ended: bool,
) -> None:
    """A simulation that follows a single state has left the tree after `level` steps."""
    tail = fresh_gain(simulation, level)
    if not ended:
        roll_out(simulation, state, observations, simulation.root.depth - level, 1.0, tail)
    simulation.deepest = max(simulation.deepest, level)
    if simulation.baseline:
        _subtract_baseline(simulation, level)
    for back in range(level - 1, -1, -1):
        returns = accumulate(simulation, back, simulation.rules.discount)  # R <- r + gamma * R
        record_return(statistics, back, returns)


@compiled
def _subtract_baseline(simulation: Simulation, level: int) -> None:
    """From every step down to the full depth, played or not, which changes no comparison."""
    weight = 1.0
    for step in range(simulation.root.depth):
        simulation.gains[min(step, level), 0] -= weight * simulation.baseline
        weight *= simulation.rules.discount if step >= level else 1.0


@compiled
def record_return(statistics: Statistics, level: int, returns: Floats) -> None:
    """Update every factor. `returns` is the team's, then with local credit each reward term's."""
    entries, chosen = statistics.store.entries, statistics.chosen[level]
    value, n_dense, is_local = returns[0], statistics.n_dense, statistics.credit.count > 0
    lowest, highest = statistics.lowest[level], statistics.highest[level]
    for factor in range(len(chosen)):
        if is_local:
            value = _local_return(statistics, factor, returns)
        if is_local or factor == 0:
            lowest, highest = min(lowest, value), max(highest, value)
        node, action = entries[block_at(statistics, level, factor)], entries[chosen[factor]]
        _update(node, action, value)
        if factor >= n_dense:
            node.value = max(node.value, action.value)
    statistics.lowest[level], statistics.highest[level] = lowest, highest


@compiled
def _update(node: Any, action: Any, value: float) -> None:
    """The counts are capped, as a reused tree can outlast any one search's budget."""
    node.count = min(node.count + 1, MAX_SIMULATIONS)  # N(h) <- N(h) + 1
    count = min(action.count + 1, MAX_SIMULATIONS)  # N(h, a) <- N(h, a) + 1
    action.value += (value - action.value) / count  # Q(h, a) <- Q(h, a) + (R - Q(h, a)) / N(h, a)
    action.spread, action.count = spread_for(count), count


@compiled
def _local_return(statistics: Statistics, factor: int, returns: Floats) -> float:
    credit, value = statistics.credit, 0.0
    for column in credit.members[credit.bounds[factor] : credit.bounds[factor + 1]]:
        value += returns[column] * statistics.shares[column]
    return value
