"""The filters against exact Bayes, replacing a belief, and deprivation."""

import warnings
from collections import Counter

import numpy as np
import pytest
import rule_tables
from own_models import LISTEN, Doors, variant
from planning_truth import (
    BET_0,
    BET_1,
    PLANNERS,
    TREES,
    WAIT,
    bayes,
    bets,
    distribution,
    signals,
)

import mpomdp_agents
import mpomdp_envs
from mpomdp_agents.beliefs.belief import DeprivationWarning
from mpomdp_agents.beliefs.filters import BlockFilter, FirstSteps, RejectionFilter, WeightedFilter

HISTORY = [(WAIT, (0, 0, 1)), (WAIT, (0, 1, 0)), (BET_0, (1, 1, 0)), (WAIT, (0, 0, 1))]
EDGES = ((0, 1), (1, 2))
UNIFORM = np.array([0.5, 0.5, 0])
STAYS = np.tile(np.eye(3), (3, 1, 1))
TRUTHFUL = np.array([[0.0, 1, 0]] * 3)


def chances(policy):
    found = distribution(policy.belief)
    return [found[state,] for state in range(3)]


def exact_belief(name, history):
    """An ensemble mixes its edges' posteriors: by their evidence if weighted, else evenly."""
    parts = []
    for agents in EDGES if name.startswith("ft-") else [range(3)]:
        belief = UNIFORM
        for action, seen in history:
            belief = bayes(belief, action, seen, agents)
        parts.append(belief / belief.sum() if name == "ft-pomcp" else belief)
    return np.sum(parts, axis=0) / np.sum(parts)


@pytest.mark.parametrize("name", PLANNERS)
@pytest.mark.parametrize("threshold", [1, 2, 1e9])
def test_beliefs_follow_bayes_given_that_the_episode_goes_on(name, threshold):
    options = {"particles": 40_000, "resample_threshold": threshold}
    policy = mpomdp_agents.make(name, bets(), simulations=2, seed=0, **options)
    policy(signals(1, 1, 1))  # The first observations say nothing, so they are ignored.
    assert chances(policy) == pytest.approx(UNIFORM, abs=0.015)
    for step, (action, seen) in enumerate(HISTORY, 1):
        policy(signals(*seen), executed=[action, 0, 0])
        assert chances(policy) == pytest.approx(exact_belief(name, HISTORY[:step]), abs=0.015)
        assert chances(policy)[2] == 0


def test_an_edge_is_drawn_by_the_likelihood_of_all_that_it_has_seen():
    particles = WeightedFilter(bets().bind(), EDGES, 40_000, 2)
    particles.start(np.zeros((3, 1), np.int32), 0)
    exact = [UNIFORM, UNIFORM]
    for seed, (action, seen) in enumerate(HISTORY, 1):
        particles.update(np.int32([action, 0, 0]), np.int32(seen)[:, None], seed)
        exact = [bayes(part, action, seen, edge) for part, edge in zip(exact, EDGES, strict=True)]
        shares = particles.weights.reshape(2, -1).sum(axis=1)
        assert shares == pytest.approx(np.sum(exact, axis=1) / np.sum(exact), abs=0.015)


@pytest.mark.parametrize(("threshold", "resampled"), [(1.1, True), (1.2, False)])
def test_resampling_starts_when_size_over_effective_size_passes_the_threshold(threshold, resampled):
    model = bets(np.array([[0.3, 0.7, 0]]), STAYS)  # The ratio is 2 * (0.3**2 + 0.7**2) = 1.16.
    options = {"particles": 100, "resample_threshold": threshold}
    policy = mpomdp_agents.make("w-pomcp", model, simulations=1, seed=0, **options)
    policy.belief = [[0], [1]], [1, 1]
    policy(signals(0))
    policy(signals(1))
    assert (np.ptp(policy.belief.weights) == 0) == resampled
    assert chances(policy)[1] == pytest.approx(0.7, abs=0.1)


@pytest.mark.parametrize("options", [{}, {"block_filter": True}])
def test_ffg_beliefs_follow_the_rule_tables(options):
    env = mpomdp_envs.make("FFG", n_agents=2)  # Its three houses are one block.
    policy = mpomdp_agents.make("w-pomcp", env, simulations=1, particles=40_000, seed=0, **options)
    policy(env.reset(seed=0)[0])
    exact = dict.fromkeys(np.ndindex(3, 3, 3), 1.0)
    for actions, flames in [((1, 0), (0, 0)), ((0, 1), (0, 1)), ((0, 1), (1, 0))]:
        seen, after = list(zip(flames, actions, strict=True)), Counter()
        for state, weight in exact.items():
            for successor, chance in rule_tables.ffg_transitions(state, actions).items():
                fit = [rule_tables.ffg_observations(i, successor, actions)[seen[i]] for i in (0, 1)]
                after[successor] += weight * chance * np.prod(fit) * any(successor)
        policy(dict(zip(env.agents, seen, strict=True)), executed=actions)
        exact, found = after, distribution(policy.belief)
        assert found[0, 0, 0] == 0
        assert max(abs(found[s] - exact[s] / exact.total()) for s in exact) < 0.015


def test_the_block_filter_is_bayes_on_independent_rocks_where_one_set_of_weights_collapses():
    rocks = [(x, y) for x in range(5, 30, 5) for y in range(2, 30, 5)]
    env = mpomdp_envs.make("MARS", n_agents=30, size=30, rocks=rocks)
    first = np.array(list(env.reset(seed=0)[0].values()), np.int32)
    actions, odds = np.arange(5, 35, dtype=np.int32), np.ones(30)
    filters = [
        kind(env.unwrapped.model.bind(), (tuple(range(30)),), 8000, 2)
        for kind in (BlockFilter, WeightedFilter)
    ]
    for particles in filters:
        particles.start(first, 0)
    for seed in (1, 2):
        seen = np.array(list(env.step(dict(zip(env.agents, actions, strict=True)))[0].values()))
        for rover, reading in enumerate(map(tuple, seen.tolist())):
            good, bad = (
                rule_tables.mars_observations(
                    rover, [*env.state()[:60], *[quality] * 30], actions, 30, rocks
                )[reading]
                for quality in (1, 0)
            )
            odds[rover] *= good / bad
        for particles in filters:
            particles.update(actions, seen.astype(np.int32), seed)
    blocks, joint = (abs(f.weights @ f.states[:, 60:] - odds / (1 + odds)).max() for f in filters)
    assert blocks < 0.04 < 0.2 < joint
    correlations = np.corrcoef(filters[0].states[:, 60:].T) - np.eye(30)
    assert abs(correlations).max() < 0.15


def test_an_edge_that_runs_dry_is_topped_up_with_the_matching_first_steps():
    particles = RejectionFilter(bets(TRUTHFUL, STAYS).bind(), EDGES, 8, 2)
    particles.assign(np.int32([[0]]), np.ones(1), np.random.default_rng(0))
    steps = FirstSteps(  # Only the first row matches the first edge, and no row the second.
        actions=np.int32([[WAIT, 0, 0], [BET_0, 0, 0], [WAIT, 0, 0]]),
        observations=np.int32([[1, 1, 0], [1, 1, 0], [0, 1, 0]])[..., None],
        states=np.int32([[1], [2], [2]]),
    )
    particles.update(np.int32([WAIT, 0, 0]), np.ones((3, 1), np.int32), 0, lambda: steps)
    assert particles.states[particles.weights > 0].tolist() == [[1]]


@pytest.mark.filterwarnings("ignore:no particle agrees")
def test_ft_pomcp_fills_its_filters_from_its_search():
    rare = np.array([[0.001, 0.001, 0], [0, 0, 0], [0.001, 0.001, 0]])
    model, sizes = bets(rare, STAYS, np.zeros((3, 3))), {}
    for simulations in (1, 100_000):  # Rejection alone finds one particle in ten.
        options = {"simulations": simulations, "depth": 1, "particles": 20}
        policy = mpomdp_agents.make("ft-pomcp", model, seed=0, **options)
        policy(signals(0, 0, 0))
        policy(signals(1, 0, 1))
        sizes[simulations] = len(policy.belief.states)
    assert sizes[1] < 8 < sizes[100_000] == 20


@pytest.mark.parametrize("name", ["w-pomcp", "fs-pft", "pomcpow"])
@pytest.mark.parametrize("chance", [0.1, 1e-30])
def test_a_thousand_agents_do_not_underflow(name, chance):
    table = np.full((1000, 3), chance)
    table[-1, 1] *= 3
    policy = mpomdp_agents.make(name, bets(table, STAYS), simulations=5, particles=100, seed=0)
    policy.belief = [[0], [1]], [1, 1]
    policy(signals(*[0] * 1000))
    policy(signals(*[1] * 1000))
    assert chances(policy) == pytest.approx([0.25, 0.75, 0])


def test_likelihoods_and_weights_of_1e_minus_320_keep_their_ratio():
    model = bets(np.array([[1e-320, 3e-320, 0]] * 3), STAYS)
    policy = mpomdp_agents.make("w-pomcp", model, simulations=5, particles=100, seed=0)
    policy.belief = [[0], [1]], [3e-320, 1e-320]
    policy(signals(0, 0, 0))
    assert chances(policy) == pytest.approx([0.75, 0.25, 0])
    policy(signals(1, 1, 0))
    assert chances(policy) == pytest.approx([0.25, 0.75, 0], abs=0.05)


@pytest.mark.parametrize("name", PLANNERS)
def test_replacing_the_belief_changes_the_plan(name):
    model = bets(np.full((3, 3), 0.5), STAYS)
    policy = mpomdp_agents.make(name, model, simulations=300, depth=2, exploration=10, seed=0)
    for state, bet in [(0, BET_0), (1, BET_1), (0, BET_0)]:
        policy.belief = [[state], [1 - state]], [2, 0]
        assert policy(signals(0, 0, 0))["agent_0"] == bet
        assert sum(next(iter(policy.last_search.visits.values())).values()) == 300


@pytest.mark.parametrize(
    ("belief", "message"),
    [
        (([[0], [1]], [0, 0]), "not all zero"),
        (([[0], [1]], [1, -1]), "not negative"),
        (([[0], [1]], [1, np.nan]), "finite"),
        (([[0], [1]], [1]), "one weight for each"),
        (([], []), "at least one state"),
        (([[3]], [1]), "3"),
        (([[0, 0]], [1]), "state"),
        (5, "a pair"),
    ],
)
def test_a_bad_belief_is_refused_and_the_old_one_stays(belief, message):
    policy = mpomdp_agents.make("w-pomcp", bets(), simulations=5, seed=0)
    with pytest.raises(RuntimeError, match="no belief before"):
        _ = policy.belief
    policy(signals(0, 0, 0))
    before = chances(policy)
    with pytest.raises(ValueError, match=message):
        policy.belief = belief
    assert chances(policy) == before


def test_a_belief_that_was_read_is_a_copy():
    policy = mpomdp_agents.make("w-pomcp", bets(), simulations=5, seed=0)
    policy(signals(0, 0, 0))
    before, belief = chances(policy), policy.belief
    belief.states[:], belief.weights[:] = 2, 0
    assert chances(policy) == before


@pytest.mark.parametrize("name", PLANNERS)
@pytest.mark.parametrize("rule", ["random", "rebuild"])
def test_an_impossible_observation_warns_once_is_counted_and_leaves_random_play(name, rule):
    model = bets(TRUTHFUL, STAYS, max_cycles=25)
    options = {"simulations": 20, "particles": 10, "on_deprivation": rule}
    policy = mpomdp_agents.make(name, model, seed=0, **options)
    policy(signals(0, 0, 0))
    with pytest.warns(DeprivationWarning, match="cannot search") as caught:
        played = {policy(signals(0, 1, 0))["agent_0"] for _ in range(24)}
    search = policy.last_search
    assert (len(caught), played) == (1, {WAIT, BET_0, BET_1})
    assert (search.deprivations, search.simulations, search.values) == (24, 0, {})
    assert np.isnan(search.value)
    assert len(policy.belief.states) == 0
    policy.reset()
    policy(signals(0, 0, 0))
    assert (policy.last_search.deprivations, policy.last_search.simulations) == (0, 20)


@pytest.mark.parametrize("name", PLANNERS)
def test_rebuilding_finds_the_state_that_the_filter_lost(name):
    options = {"simulations": 100, "particles": 2, "depth": 1, "exploration": 10}
    if name in TREES:
        options["on_deprivation"] = "rebuild"
    policy = mpomdp_agents.make(name, bets(TRUTHFUL, STAYS), seed=0, **options)
    policy.belief = [[0], [1]], [0.98, 0.02]
    policy(signals(0, 0, 0))
    assert chances(policy) == [1, 0, 0]
    with pytest.warns(DeprivationWarning, match="rebuilt"):
        assert policy(signals(1, 1, 1))["agent_0"] == BET_1
    assert (chances(policy), policy.last_search.deprivations) == ([0, 1, 0], 1)


def test_an_interrupted_rebuild_counts_its_step_once():
    interruptions = [KeyboardInterrupt]

    def step(self, state, actions, rng):
        side, steps = state
        if side and interruptions:
            raise interruptions.pop()
        return (side, steps + 1), [side, side], 0, False

    model = variant(Doors, step=step, likelihood=None)
    policy = mpomdp_agents.make("auto", model, simulations=5, particles=2, seed=0)
    policy.belief = [(0, 0), (1, 0)], [0.98, 0.02]
    policy(signals(0, 0))
    with warnings.catch_warnings(action="ignore", category=DeprivationWarning):
        with pytest.raises(KeyboardInterrupt):
            policy(signals(1, 1), executed=[LISTEN, 0])
        policy(signals(1, 1), executed=[LISTEN, 0])
    assert set(policy.belief.states) == {(1, 1)}
    assert policy.last_search.deprivations == 1


@pytest.mark.parametrize("name", ["pomcp", "fs-pomcp"])
def test_with_one_attempt_each_particle_is_moved_once_so_the_filter_shrinks(name):
    options = {"particles": 40_000, "rejection_attempts": 1, "tree_particles": False}
    policy, exact = mpomdp_agents.make(name, bets(), simulations=2, seed=0, **options), UNIFORM
    policy(signals(0, 0, 0))
    for action, seen in HISTORY[:2]:
        policy(signals(*seen), executed=[action, 0, 0])
        exact = bayes(exact, action, seen)
        expected = 40_000 * exact.sum()
        assert len(policy.belief.states) == pytest.approx(expected, abs=4 * expected**0.5)
        assert chances(policy) == pytest.approx(exact / exact.sum(), abs=0.1)


def test_more_attempts_are_so_many_draws_for_each_place_in_the_filter():
    options = {"particles": 40_000, "rejection_attempts": 5, "simulations": 2}
    policy = mpomdp_agents.make("pomcp", bets(), seed=0, **options)
    policy(signals(0, 0, 0))
    policy(signals(0, 0, 1), executed=[WAIT, 0, 0])
    expected = 5 * 40_000 * bayes(UNIFORM, WAIT, (0, 0, 1)).sum()
    assert len(policy.belief.states) == pytest.approx(expected, abs=4 * expected**0.5)


@pytest.mark.filterwarnings("ignore:no particle agrees")
@pytest.mark.parametrize(
    ("name", "options", "topped_up"),
    [
        ("pomcp", {}, False),
        ("fs-pomcp", {}, False),
        ("pomcp", {"tree_particles": True}, True),
        ("fs-pomcp", {"rejection_attempts": 1}, True),
        ("fs-pomcp", {"rejection_attempts": 1, "tree_particles": False}, False),
        ("ft-pomcp", {"tree_particles": False}, False),
    ],
)
def test_the_trees_particles_are_added_if_asked_or_with_the_papers_filter(name, options, topped_up):
    rare = np.array([[0.001, 0.001, 0], [0, 0, 0], [0, 0, 0]])
    options = {"simulations": 100_000, "depth": 1, "particles": 20, "graph": [(0, 1)], **options}
    policy = mpomdp_agents.make(name, bets(rare[:2], STAYS, np.zeros((3, 3))), seed=0, **options)
    policy(signals(0, 0))
    policy(signals(1, 0))
    assert (len(policy.belief.states) == 20) == topped_up


def test_the_trees_particles_follow_bayes_too():
    options = {"particles": 20_000, "rejection_attempts": 1, "exploration": 1e6, "depth": 1}
    policy = mpomdp_agents.make("pomcp", bets(), simulations=150_000, seed=0, **options)
    policy(signals(0, 0, 0))
    policy(signals(0, 0, 1), executed=[WAIT, 0, 0])
    exact = bayes(UNIFORM, WAIT, (0, 0, 1))
    assert len(policy.belief.states) > 3 * 20_000 * exact.sum()
    assert chances(policy) == pytest.approx(exact / exact.sum(), abs=0.03)
