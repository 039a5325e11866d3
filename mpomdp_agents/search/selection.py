"""Choosing a joint action by the upper confidence bound Q + c * sqrt(log(N + 1) / (n + 1))."""

import math

import numpy as np

from mpomdp_agents.coordination.maximizer import maximize
from mpomdp_agents.coordination.scopes import members_of, set_from_index, table_index
from mpomdp_agents.search.statistics import (
    CHUNK,
    TRIED,
    VISITS,
    Statistics,
    block_at,
    clear_entry,
    set_untried,
)
from mpomdp_agents.search.storage import ABSENT
from mpomdp_agents.search.untried import count_joint, set_from_rank, shuffled_rank
from mpomdp_agents.simulation.stepping import Simulation
from mpomdp_envs.compiled import IntMatrix, Rng
from mpomdp_envs.compiled.functions import compiled
from mpomdp_envs.compiled.indexing import signed
from mpomdp_envs.runtime.calls import fill_mask

_TABULATED = 16_384
_ROOT_LOGS = np.sqrt(np.log1p(np.arange(_TABULATED)))


@compiled
def _root_log(visits: int) -> float:
    if visits < _TABULATED:
        return float(_ROOT_LOGS[np.uint32(visits)])
    return math.sqrt(math.log(visits + 1))


@compiled
def exploration_at(statistics: Statistics, level: int) -> float:
    """The constant c. If none is given, it comes from the range of the returns seen at this level.

    The root explores more: its bonus grows as N ** (1/4). What it tries costs nothing, and its
    favourite would otherwise keep a lead that it owes to having the only well-searched subtree.
    """
    if statistics.exploration >= 0:
        return statistics.exploration
    spread = statistics.highest[level] - statistics.lowest[level] or 1.0
    if level > 0:
        return float(spread / 2)
    visits = statistics.store.entries[block_at(statistics, 0, 0)].count + 1
    return float(spread * math.sqrt(math.sqrt(visits)) / _root_log(visits))


@compiled
def _select_dense(
    statistics: Statistics, simulation: Simulation, level: int, exploration: float
) -> None:
    entries, maximizer, actions = statistics.store.entries, statistics.maximizer, simulation.actions
    tables, starts, chosen = maximizer.tables, maximizer.starts, statistics.chosen[level]
    visits, bonus = -1, 0.0
    for factor in range(statistics.n_dense):
        block, start = block_at(statistics, level, factor), starts[factor]
        # Looking it up again is cheaper than a mispredicted branch.
        if entries[block].count != (-1 if visits < _TABULATED else visits):
            visits = entries[block].count
            bonus = exploration * _root_log(visits)
        size = np.uint32(starts[factor + 1] - start)
        chosen[factor] = block + 1
        if size == 4:  # The same loop twice: with a constant it is unrolled.
            for index in range(4):
                entry = entries[block + 1 + index]
                tables[start + index] = entry.value + bonus * entry.spread
        else:
            for index in range(np.int64(size)):
                entry = entries[block + 1 + index]
                tables[start + index] = entry.value + bonus * entry.spread
    maximize(maximizer, simulation.allowed, simulation.rng, actions)
    scopes, n_actions = maximizer.scopes, maximizer.n_actions
    for factor in range(statistics.n_dense):
        chosen[factor] += table_index(scopes, factor, n_actions, actions)


@compiled
def _best_sparse(statistics: Statistics, block: int, bonus: float, untried: float, rng: Rng) -> int:
    """The entry with the highest bound, or ABSENT if that is one of the `untried` actions."""
    entries = statistics.store.entries
    fresh = statistics.initial_value + bonus * statistics.initial_spread
    # What is known of all the tried actions together often settles it without a look at each.
    if untried > 0 and entries[block + VISITS].value + bonus * statistics.tried_spread < fresh:
        return ABSENT
    best, highest, ties, best_value = ABSENT, (fresh if untried > 0 else -np.inf), untried, -np.inf
    chunk = statistics.store.codes[block + TRIED, 0]
    length = signed(np.uint32(entries[block + TRIED].count - 1) % np.uint32(CHUNK)) + 1
    while chunk != ABSENT:
        for index in range(chunk + 1, chunk + 1 + length):
            entry = entries[np.uint64(index)]
            score, best_value = entry.value + bonus * entry.spread, max(best_value, entry.value)
            if score >= highest:
                ties = ties + 1 if score == highest else 1.0
                if ties == 1 or rng.random() * ties < 1:
                    best, highest = index, score
        chunk, length = entries[np.uint64(chunk)].count, CHUNK
    entries[block + VISITS].value = best_value
    return best


@compiled
def _append_entry(statistics: Statistics, block: int) -> int:
    store = statistics.store
    tried = store.entries[block + TRIED].count
    if tried > 0 and tried % CHUNK == 0:
        clear_entry(store.entries, store.used, store.codes[block + TRIED, 0])
        store.codes[block + TRIED, 0] = store.used
        store.used += 1 + CHUNK
    index = store.codes[block + TRIED, 0] + 1 + tried % CHUNK
    set_untried(statistics, index, index + 1)
    store.entries[block + TRIED].count = tried + 1
    return int(index)


@compiled
def select_actions(
    statistics: Statistics, simulation: Simulation, level: int, observations: IntMatrix
) -> None:
    """Choose at `statistics.nodes[level]`, among what `observations` allow."""
    rules, allowed, actions = simulation.rules, simulation.allowed, simulation.actions
    exploration = exploration_at(statistics, level)
    masked = rules.mask != 0
    mask_is_due = masked
    if statistics.n_dense:
        if mask_is_due:
            fill_mask(rules, observations, allowed)
            mask_is_due = False
        _select_dense(statistics, simulation, level, exploration)

    entries, codes, factors = statistics.store.entries, statistics.store.codes, statistics.factors
    visits, bonus = -1, 0.0
    for factor in range(statistics.n_dense, factors.count):
        block, countable = block_at(statistics, level, factor), statistics.countable[factor]
        tried, total = entries[block + TRIED].count, entries[block + TRIED].value
        index = ABSENT
        if tried:
            untried = 0.0 if statistics.frozen and tried % CHUNK == 0 else total - tried
            if entries[block + VISITS].count != visits:
                visits = entries[block + VISITS].count
                bonus = exploration * _root_log(visits)
            index = _best_sparse(statistics, block, bonus, untried, simulation.rng)
        if index != ABSENT and countable:
            set_from_index(factors, factor, rules.n_actions, codes[index, 0], actions)
        else:
            if mask_is_due:
                fill_mask(rules, observations, allowed)
                mask_is_due = False
            agents = members_of(factors, factor)
            if not tried:
                total = count_joint(agents, rules.n_actions, allowed, masked)
                entries[block + TRIED].value = total
            if index == ABSENT:
                index = _append_entry(statistics, block)
                codes[index, 0] = shuffled_rank(codes[block + VISITS, 0], tried, total)
            set_from_rank(agents, rules.n_actions, allowed, masked, codes[index, 0], total, actions)
            if countable:
                codes[index, 0] = table_index(factors, factor, rules.n_actions, actions)
        statistics.chosen[level, factor] = index
