"""Equation 2, the upper confidence bound: Q + c * sqrt(log(N + 1) / (n + 1)).

N counts a node's visits and n an action's. The root is taken in two parts, so that scoring an
action costs one multiplication: a `bonus` for the node, and a `spread` that each action keeps.
"""

import math
from typing import Any

import numpy as np

from mpomdp_agents.search.statistics import Statistics, block_at
from mpomdp_envs.compiled.functions import compiled

TABULATED = 16_384
_ROOT_LOGS = np.sqrt(np.log1p(np.arange(TABULATED)))
_SPREADS = 1 / np.sqrt(np.arange(1, 2049, dtype=np.float32))


@compiled
def upper_bound(entry: Any, bonus: float) -> float:
    return float(entry.value + bonus * entry.spread)


@compiled
def bonus_for(exploration: float, visits: int) -> float:
    """c * sqrt(log(N + 1))."""
    if visits < TABULATED:
        return exploration * float(_ROOT_LOGS[np.uint32(visits)])
    return exploration * math.sqrt(math.log(visits + 1))


@compiled
def spread_for(count: int) -> Any:
    """1 / sqrt(n + 1)."""
    if count < len(_SPREADS):
        return _SPREADS[np.uint32(count)]
    return np.float32(1) / np.sqrt(np.float32(count + 1))


@compiled
def exploration_at(statistics: Statistics, level: int) -> float:
    """The constant c. If none is given, it comes from the range of the returns seen at this level.

    The root explores more: its bonus grows as N ** (1/4). What it tries costs nothing, and its
    favourite would otherwise keep a lead that it owes to having the only well-searched subtree.
    """
    if statistics.exploration >= 0:
        return statistics.exploration
    span = statistics.highest[level] - statistics.lowest[level] or 1.0
    if level > 0:
        return float(span / 2)
    visits = statistics.store.entries[block_at(statistics, 0, 0)].count + 1
    return float(span * math.sqrt(math.sqrt(visits)) / bonus_for(1.0, visits))
