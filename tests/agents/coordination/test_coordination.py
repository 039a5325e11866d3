"""Graphs, and both maximisers against brute force."""

import itertools
from collections import Counter

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mpomdp_agents
import mpomdp_envs
from mpomdp_agents.coordination.maximizer import maximize, new_maximizer
from mpomdp_agents.search.untried import shuffled_rank
from mpomdp_envs.compiled import Rng

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=120)
ORDERS = st.sampled_from(["breadth-first", "elimination"])
LINE = {(0, 1), (1, 2), (2, 3), (3, 4)}


def factors(graph, n_agents=5, name="fs-w-pomcp", **options):
    env = mpomdp_envs.make("FFG", n_agents=n_agents)
    policy = mpomdp_agents.make(name, env, graph=graph, simulations=3, seed=0, **options)
    policy(env.reset(seed=0)[0])
    return set(policy.last_search.visits)


@pytest.mark.parametrize(
    ("graph", "expected"),
    [
        (None, LINE),
        ("line", LINE),
        ("ring", LINE | {(0, 4)}),
        ("pairs", {(0, 1), (2, 3), (4,)}),
        ("complete", set(itertools.combinations(range(5), 2))),
        ([], {(0,), (1,), (2,), (3,), (4,)}),
        ([(3, 1), (1, 3), [1, 4]], {(1, 3), (1, 4), (0,), (2,)}),
        ([("agent_4", "agent_0")], {(0, 4), (1,), (2,), (3,)}),
        (np.array(sorted(LINE)), LINE),
        (nx.path_graph(5), LINE),
        (nx.MultiDiGraph([*LINE, (1, 0), (0, 1)]), LINE),
    ],
)
@pytest.mark.parametrize("name", ["fs-w-pomcp", "ft-pft"])
def test_every_form_of_graph_gives_its_factors(name, graph, expected):
    assert factors(graph, name=name) == expected


@pytest.mark.parametrize("graph", ["line", "ring", "pairs", "complete"])
def test_named_graphs_on_one_and_two_agents(graph):
    assert factors(graph, 1) == {(0,)}
    assert factors(graph, 2) == {(0, 1)}


@pytest.mark.parametrize(
    ("graph", "message"),
    [
        ("lien", "did you mean 'line'"),
        ([(0, 5)], r"edge \(0, 5\)"),
        ([(0, -1)], r"edge \(0, -1\)"),
        ([(0, 1.5)], r"edge \(0, 1.5\)"),
        ([(0, "agent_9")], "agent_9"),
        ([(2, 2)], "two different agents"),
        ([(0, 1, 2)], "pairs of agents"),
        ([0, 1], "pairs of agents"),
        (7, "pairs of agents"),
        (itertools.repeat((0, 1)), "limit of 1,000,000 edges"),
    ],
)
def test_bad_graphs_are_refused(graph, message):
    with pytest.raises(ValueError, match=message):
        factors(graph)


@pytest.mark.parametrize("graph", ["complete", nx.random_regular_graph(12, 64, seed=0)])
def test_a_graph_too_wide_for_elimination_points_to_max_plus(graph):
    with pytest.raises(ValueError, match=r"too wide.*max-plus"):
        factors(graph, 64, maximizer="ve")
    assert len(factors(graph, 64, maximizer="max-plus")) >= 6 * 64


class Game:
    """Random tables over some scopes, with the sum of every allowed joint action."""

    def __init__(self, scopes, n_actions, seed, levels=None, masked=False):
        random, self.scopes, self.n_actions = np.random.default_rng(seed), tuple(scopes), n_actions
        shapes = [[n_actions[agent] for agent in scope] for scope in scopes]
        self.tables = [
            random.integers(levels, size=shape) - 1.0 if levels else random.normal(size=shape)
            for shape in shapes
        ]
        self.allowed = random.random((len(n_actions), max(n_actions))) < (0.6 if masked else 1)
        self.allowed[np.arange(len(n_actions)), random.integers(n_actions)] = True
        self.agents = sorted({agent for scope in scopes for agent in scope})
        choices = [
            np.flatnonzero(self.allowed[agent, :count]).tolist() if agent in self.agents else [-7]
            for agent, count in enumerate(n_actions)
        ]
        self.sums = {joint: self.total(joint) for joint in itertools.product(*choices)}
        self.best = max(self.sums.values())

    def total(self, joint):
        return sum(
            table[tuple(joint[agent] for agent in scope)]
            for scope, table in zip(self.scopes, self.tables, strict=True)
        )

    def choices(self, method, count=1, iterations=1, order="breadth-first"):
        """Agents outside every scope keep the -7 that they are given."""
        maximizer = new_maximizer(self.scopes, self.n_actions, method, iterations, order)
        flat, rng = np.concatenate([table.ravel() for table in self.tables]), Rng(state=1)
        for _ in range(count):
            maximizer.tables[: len(flat)] = flat
            actions = np.full(len(self.n_actions), -7, np.int32)
            maximize(maximizer, self.allowed, rng, actions)
            yield tuple(actions.tolist())


@st.composite
def games(draw, shape):
    counts = st.just(2) if draw(st.booleans()) else st.integers(1, 4)
    n_actions = draw(st.lists(counts, min_size=2, max_size=6))
    agents = draw(st.permutations(range(len(n_actions))))
    if shape == "forest":
        parents = [draw(st.integers(-(late > 1), late - 1)) for late in range(1, len(agents))]
        scopes = [(agents[late], agents[p]) for late, p in enumerate(parents, 1) if p >= 0]
    else:
        low, high = (2, 2) if shape == "edges" else (1, 4)
        scope = st.frozensets(st.sampled_from(agents), min_size=low, max_size=high)
        scopes = draw(st.lists(scope, min_size=1, max_size=9, unique=shape == "edges"))
    scopes = [tuple(sorted(scope)) for scope in draw(st.permutations(scopes))]
    levels = draw(st.sampled_from([None, 1, 2, 3]))
    return Game(scopes, n_actions, draw(st.integers(0, 999)), levels, draw(st.booleans()))


@seeded
@given(games("any factors"))
def test_elimination_equals_brute_force(game):
    for joint in game.choices("ve", 4):
        assert game.sums[joint] == pytest.approx(game.best)


@seeded
@given(games("forest"), ORDERS)
def test_max_plus_is_exact_without_cycles(game, order):
    for joint in game.choices("max-plus", 4, order=order):
        assert game.sums[joint] == pytest.approx(game.best)


@seeded
@given(games("edges"), ORDERS)
def test_max_plus_obeys_masks_and_never_loses_by_more_sweeps(game, order):
    found = [game.sums[next(game.choices("max-plus", 1, n, order))] for n in (1, 2, 5, 50)]
    assert all(later >= earlier - 1e-9 for earlier, later in itertools.pairwise(found))


def test_in_the_elimination_order_the_agent_with_the_fewest_neighbours_sends_first():
    edges = ((0, 1), (0, 2), (1, 2), (1, 3), (2, 3), (2, 4))  # Two triangles and a leaf.
    senders = new_maximizer(edges, [2] * 5, "max-plus", 1, "elimination").max_plus.order[::-1]
    assert senders.tolist() == [4, 0, 1, 2, 3]
    assert senders.tolist() == new_maximizer(edges, [2] * 5, "ve").elimination.agents.tolist()
    wide = factors("complete", 100, maximizer="max-plus", max_plus_order="elimination")
    assert len(wide) == 4950


@pytest.mark.parametrize("order", ["breadth-first", "elimination"])
def test_more_sweeps_bring_max_plus_near_the_optimum_on_cycles(order):
    edges = list(itertools.combinations(range(5), 2))
    cyclic = [Game(edges, [3, 2, 3, 2, 3], seed) for seed in range(60)]
    first, later = (
        np.mean(
            [game.best - game.sums[next(game.choices("max-plus", 1, n, order))] for game in cyclic]
        )
        for n in (1, 30)
    )
    assert later < min(first / 2, 0.1)


@pytest.mark.parametrize("method", ["ve", "max-plus"])
@pytest.mark.parametrize("n_actions", [[2, 2, 2], [2, 3, 2]])
@pytest.mark.parametrize("scopes", [[(0, 1), (1, 2)], [(0, 1), (0, 2), (1, 2)]])
def test_ties_are_broken_fairly_and_consistently(method, n_actions, scopes):
    game = Game(scopes, n_actions, 0, levels=1)
    counts = Counter(game.choices(method, 150 * len(game.sums), iterations=5))
    assert set(counts) == set(game.sums)
    assert 105 < min(counts.values()) <= max(counts.values()) < 195

    # Each agent alone is indifferent, but they must agree.
    game.tables = [np.eye(*table.shape) for table in game.tables]
    counts = Counter(game.choices(method, 400, iterations=5))
    assert set(counts) == {(0, 0, 0), (1, 1, 1)}
    assert min(counts.values()) > 160


@pytest.mark.parametrize("total", [1, 2, 3, 7, 8, 9, 100, 1025])
def test_untried_actions_come_in_a_permutation(total):
    for key in (0, 1, -5, 2**63 - 1, -(2**63), 123456789123456789):
        ranks = [shuffled_rank(key, position, float(total)) for position in range(total)]
        assert sorted(ranks) == list(range(total))


@pytest.mark.parametrize("position", [0, 1, 4])
def test_each_place_in_the_untried_order_is_uniform(position):
    keys = np.random.default_rng(0).integers(-(2**63), 2**63, 3000).tolist()
    counts = np.bincount([shuffled_rank(key, position, 5.0) for key in keys])
    assert len(counts) == 5
    assert abs(counts - 600).max() < 90
