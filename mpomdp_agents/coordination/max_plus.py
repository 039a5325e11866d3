"""Anytime Max-Plus (Kok and Vlassis, 2005) over the edges of a graph: the paper's Algorithm 1.

Agents are put in an order: breadth first, or the reverse of variable elimination's. Messages
(Equation 6) go up that order and then down it. After each upward sweep the agents choose in turn,
each given the choices before it, so that ties broken at random still give a maximiser. Without
cycles the first sweep is exact.
"""

from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray

from mpomdp_agents.coordination.elimination import elimination_order
from mpomdp_agents.coordination.graphs import Scope
from mpomdp_agents.coordination.scopes import Indices, running_total, table_size
from mpomdp_agents.coordination.ties import best_at_random
from mpomdp_envs.compiled import BoolMatrix, FloatMatrix, Floats, Ints, Rng, Struct
from mpomdp_envs.compiled.functions import compiled
from mpomdp_envs.compiled.indexing import unsigned
from mpomdp_envs.compiled.structs import ArrayOf, scratch
from mpomdp_envs.runtime.calls import copy

_CONVERGED = 1e-9
_EDGE = np.dtype(
    [(name, np.uint32) for name in ("early", "late", "table", "early_stride", "late_stride")]
)
_Edges = Annotated[NDArray[Any], ArrayOf(_EDGE)]


class MaxPlus(Struct):
    order: Indices
    edges: _Edges  # sorted by where their later agent comes in the order
    bounds: Indices  # by place in the order: the range of edges to earlier agents
    has_cycles: bool
    all_binary: bool
    iterations: int
    upward: FloatMatrix  # [edge, action of its earlier agent]
    downward: FloatMatrix  # [edge, action of its later agent]
    from_later: FloatMatrix  # [agent, action]: the sum of messages; -inf if masked
    from_earlier: FloatMatrix
    best: Ints


def _breadth_first(neighbours: dict[int, list[tuple[int, int]]]) -> dict[int, int]:
    """Each agent's place in the order."""
    place: dict[int, int] = {}
    for root in neighbours:
        queue = [root]
        for agent in queue:
            if agent not in place:
                place[agent] = len(place)
                queue.extend(other for other, _ in neighbours[agent] if other not in place)
    return place


def plan_max_plus(
    scopes: tuple[Scope, ...], n_actions: tuple[int, ...], sweeps: int, order: str = "breadth-first"
) -> MaxPlus:
    neighbours: dict[int, list[tuple[int, int]]] = {}
    starts = running_total(table_size(scope, n_actions) for scope in scopes)
    for (left, right), table in zip(scopes, starts, strict=False):
        neighbours.setdefault(left, []).append((right, table))
        neighbours.setdefault(right, []).append((left, table))
    if order == "elimination":  # The first to be eliminated sends first, and chooses last.
        eliminated = [agent for agent, _ in elimination_order(scopes)]
        place = {agent: index for index, agent in enumerate(reversed(eliminated))}
    else:
        place = _breadth_first(neighbours)
    to_earlier = [
        [
            (early, late, table, *((n_actions[late], 1) if early < late else (1, n_actions[early])))
            for early, table in neighbours[late]
            if place[early] < place[late]
        ]
        for late in place
    ]
    has_cycles, widest = any(len(edges) > 1 for edges in to_earlier), max(n_actions)
    return MaxPlus(
        order=list(place),
        edges=np.array([edge for edges in to_earlier for edge in edges], _EDGE),
        bounds=running_total(map(len, to_earlier)),
        has_cycles=has_cycles,
        all_binary=set(n_actions) == {2},
        iterations=sweeps,
        upward=scratch((len(scopes) * has_cycles, widest), np.float64),
        downward=scratch((len(scopes) * has_cycles, widest), np.float64),
        from_later=scratch((len(n_actions), widest), np.float64),
        from_earlier=scratch((len(n_actions), widest), np.float64),
        best=scratch(len(n_actions)),
    )


@compiled
def _best_reply(tables: Floats, start: int, stride: int, scores: Floats, count: int) -> float:
    """One entry of a message: the most that the sender can add, over its `count` actions."""
    best = tables[start] + scores[0]
    for action in range(1, count):
        best = max(best, tables[start + action * stride] + scores[action])
    return float(best)


@compiled
def _start_sums(plan: MaxPlus, allowed: BoolMatrix) -> None:
    sums, flags = plan.from_later.flat, allowed.flat
    for index in range(allowed.size):
        sums[index] = 0.0 if flags[index] else -np.inf


@compiled
def _sweep_forest(plan: MaxPlus, tables: Floats, n_actions: Ints) -> None:
    """Each message is sent once, and none comes back, so none needs to be kept."""
    edges, sums = plan.edges, plan.from_later
    receiver, zero, one = -1, 0.0, 0.0
    for index in range(len(edges)):
        edge = edges[np.uint64(len(edges) - 1 - index)]
        early, late, table, stride = edge.early, edge.late, edge.table, edge.late_stride
        if plan.all_binary:
            if late != receiver:  # Along a line, the sender's sums are still at hand.
                zero, one = sums[late, 0], sums[late, 1]
            receiver, other = early, table + edge.early_stride
            zero, one = (
                sums[early, 0] + max(tables[table] + zero, tables[table + stride] + one),
                sums[early, 1] + max(tables[other] + zero, tables[other + stride] + one),
            )
            sums[early, 0], sums[early, 1] = zero, one
        else:
            for action in range(n_actions[early]):
                start = table + action * edge.early_stride
                sums[early, action] += _best_reply(
                    tables, start, stride, sums[late], n_actions[late]
                )


@compiled
def _sweep(plan: MaxPlus, tables: Floats, n_actions: Ints, scores: Floats, up: bool) -> float:
    """Send one message along every edge, and return the largest change."""
    sent, returned = (plan.upward, plan.downward) if up else (plan.downward, plan.upward)
    sums, change = (plan.from_later if up else plan.from_earlier), 0.0
    for turn in range(len(plan.edges)):
        index = len(plan.edges) - 1 - turn if up else turn
        edge = plan.edges[index]
        sender, receiver = (edge.late, edge.early) if up else (edge.early, edge.late)
        stride = edge.late_stride if up else edge.early_stride
        for action in range(n_actions[sender]):
            heard = plan.from_later[sender, action] + plan.from_earlier[sender, action]
            scores[action] = heard - returned[index, action]
        offset = 0.0
        for action in range(n_actions[receiver]):
            start = edge.table + action * (edge.early_stride if up else edge.late_stride)
            message = _best_reply(tables, start, stride, scores, n_actions[sender])
            # Only differences matter, and without an offset messages grow around a cycle.
            offset = message if action == 0 else offset
            change = max(change, abs(message - offset - sent[index, action]))
            sent[index, action] = message - offset
            sums[receiver, action] += message - offset
    return change


@compiled
def _choose_in_turn(
    plan: MaxPlus, tables: Floats, n_actions: Ints, scores: Floats, rng: Rng, actions: Ints
) -> None:
    order, bounds, edges, sums = plan.order, plan.bounds, plan.edges, plan.from_later
    for place in range(len(order)):
        agent, first = order[place], bounds[place]
        if plan.all_binary and bounds[place + 1] - first == 1:
            # Work out the reply to both of the earlier agent's actions, so as not to wait for it.
            edge, prefers_one, is_tied = edges[first], 0, 0
            for earlier in range(2):
                start = unsigned(edge.table + earlier * edge.early_stride)
                zero = sums[agent, 0] + tables[start]
                one = sums[agent, 1] + tables[start + edge.late_stride]
                prefers_one |= (one > zero) << earlier
                is_tied |= (one == zero) << earlier
            if not (is_tied >> actions[edge.early]) & 1:
                actions[agent] = (prefers_one >> actions[edge.early]) & 1
                continue
        for action in range(n_actions[agent]):
            scores[action] = sums[agent, action]
        for index in range(first, bounds[place + 1]):
            edge = edges[index]
            row = np.uint32(edge.table + actions[edge.early] * edge.early_stride)
            for action in range(n_actions[agent]):
                scores[action] += tables[row + action * edge.late_stride]
        actions[agent] = best_at_random(scores, n_actions[agent], rng)


@compiled
def _iterate(
    plan: MaxPlus,
    tables: Floats,
    n_actions: Ints,
    allowed: BoolMatrix,
    scores: Floats,
    rng: Rng,
    actions: Ints,
) -> None:
    plan.upward.fill(0.0)
    plan.downward.fill(0.0)
    plan.from_earlier.fill(0.0)
    highest = -np.inf
    for iteration in range(plan.iterations):
        _start_sums(plan, allowed)
        change = _sweep(plan, tables, n_actions, scores, True)
        _choose_in_turn(plan, tables, n_actions, scores, rng, actions)
        value = 0.0
        for edge in plan.edges:
            row = edge.table + actions[edge.early] * edge.early_stride
            value += tables[row + actions[edge.late] * edge.late_stride]
        if value > highest or iteration == 0:
            highest = value
            copy(plan.best, actions)
        plan.from_earlier.fill(0.0)
        if max(change, _sweep(plan, tables, n_actions, scores, False)) < _CONVERGED:
            break
    copy(actions, plan.best)


@compiled
def max_plus(
    plan: MaxPlus,
    tables: Floats,
    n_actions: Ints,
    allowed: BoolMatrix,
    scores: Floats,
    rng: Rng,
    actions: Ints,
) -> None:
    if plan.has_cycles:
        _iterate(plan, tables, n_actions, allowed, scores, rng, actions)
    else:
        sweep_once(plan, tables, n_actions, allowed, scores, rng, actions)


@compiled
def sweep_once(
    plan: MaxPlus,
    tables: Floats,
    n_actions: Ints,
    allowed: BoolMatrix,
    scores: Floats,
    rng: Rng,
    actions: Ints,
) -> None:
    """All of Max-Plus, for a graph without cycles."""
    _start_sums(plan, allowed)
    _sweep_forest(plan, tables, n_actions)
    _choose_in_turn(plan, tables, n_actions, scores, rng, actions)
