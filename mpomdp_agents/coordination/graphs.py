"""From the ways to name a graph to its factors."""

import itertools
from collections.abc import Iterable, Sequence
from typing import Any

from mpomdp_envs.model import Model
from mpomdp_envs.runtime.inputs import agent_index
from mpomdp_envs.validation import check_choice

Scope = tuple[int, ...]  # agents, in ascending order

GRAPHS = ("line", "ring", "pairs", "complete")
MAX_EDGES = 1_000_000


def factor_scopes(graph: Any, model: Model) -> tuple[Scope, ...]:
    """The distinct edges, then each agent that has none."""
    if isinstance(graph, str):
        edges = _named_edges(check_choice("graph", graph, GRAPHS), model.n_agents)
    else:
        edges = _given_edges(graph, model)
    scopes: list[Scope] = sorted({(min(edge), max(edge)) for edge in edges})
    connected = set(itertools.chain.from_iterable(scopes))
    return (*scopes, *((agent,) for agent in range(model.n_agents) if agent not in connected))


def neighbours_in(scopes: Iterable[Sequence[int]]) -> dict[int, set[int]]:
    """For each agent in any scope, those that share one with it, itself included."""
    neighbours: dict[int, set[int]] = {}
    for scope in scopes:
        for agent in scope:
            neighbours.setdefault(agent, set()).update(scope)
    return neighbours


def _named_edges(name: str, n_agents: int) -> list[tuple[int, int]]:
    if name == "complete":
        _check_edge_count(n_agents * (n_agents - 1) // 2)
        return list(itertools.combinations(range(n_agents), 2))
    edges = [(agent, agent + 1) for agent in range(0, n_agents - 1, 2 if name == "pairs" else 1)]
    return [*edges, (0, n_agents - 1)] if name == "ring" and n_agents > 2 else edges


def _given_edges(graph: Any, model: Model) -> list[tuple[int, int]]:
    try:
        edges = graph.edges if hasattr(graph, "edges") else graph
        listed = itertools.islice(edges() if callable(edges) else edges, MAX_EDGES + 1)
        pairs = [(first, second) for first, second in listed]
    except (TypeError, ValueError):
        raise ValueError(
            f"graph must be one of {', '.join(GRAPHS)}, a list of pairs of agents, or have "
            f".edges, but is {graph!r:.200}"
        ) from None
    _check_edge_count(len(pairs))
    found = []
    for pair in pairs:
        try:
            first, second = (agent_index(model, agent) for agent in pair)
        except ValueError as error:
            raise ValueError(f"the graph's edge {pair} has an {error}") from None
        if first == second:
            raise ValueError(f"the graph's edge {pair} must join two different agents")
        found.append((first, second))
    return found


def _check_edge_count(count: int) -> None:
    if count > MAX_EDGES:
        raise ValueError(f"the graph has more than the limit of {MAX_EDGES:,} edges")
