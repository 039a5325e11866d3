"""`maximize`, `make_filter` and `rollout_returns`, against brute force and exact Bayes."""

import copy
import dataclasses
import itertools
import pickle

import numpy as np
import pytest
from own_models import LISTEN, Doors
from planning_truth import (
    BET_0,
    DISCOUNT,
    MOVES,
    REWARDS,
    WAIT,
    bayes,
    bets,
    distribution,
    signals,
    small_env,
)

import mpomdp_envs
from mpomdp_agents import DeprivationWarning, make_filter, maximize, rollout_returns

UNIFORM = np.array([0.5, 0.5, 0])
HISTORY = [(WAIT, (0, 0, 1)), (BET_0, (1, 1, 0))]
N_ACTIONS = {"ann": 2, "bo": 3, "cy": 4, "di": 2, "ed": 3}
FOREST = [("bo", "ann"), ("ann", "bo"), ("cy", "bo"), ("bo", "di"), ("cy",), ("ann",), ("ed",)]


@pytest.mark.parametrize(
    ("method", "scopes"),
    [("ve", [*FOREST, ("ed", "ann", "cy"), ("di", "ed")]), ("max-plus", FOREST)],
)
def test_maximize_equals_brute_force(method, scopes):
    for random in map(np.random.default_rng, range(30)):
        tables = {s: random.normal(size=[N_ACTIONS[agent] for agent in s]) for s in scopes}
        masks = {"cy": random.permutation([1, 1, 0, 0]), "ed": [True, False, True]}
        before = copy.deepcopy(tables)
        sums = {}
        for joint in itertools.product(*map(range, N_ACTIONS.values())):
            of = dict(zip(N_ACTIONS, joint, strict=True))
            if all(mask[of[agent]] for agent, mask in masks.items()):
                sums[joint] = sum(t[tuple(of[a] for a in s)] for s, t in tables.items())
        actions, value = maximize(tables, method, masks=masks)
        assert tuple(actions[agent] for agent in N_ACTIONS) == max(sums, key=sums.get)
        assert value == pytest.approx(max(sums.values()))
        np.testing.assert_equal(tables, before)


def test_maximize_takes_lists_and_gaps_and_breaks_ties_by_its_seed():
    actions, value = maximize({(7, 2): [[1, 0], [0, 3], [0, 0]]})
    assert (list(actions.items()), value) == ([(2, 1), (7, 1)], 3)
    assert maximize({}) == ({}, 0)
    tied, random = {(0, 1): np.eye(3)}, np.random.default_rng(0)
    assert len({maximize(tied)[0][0] for _ in range(10)}) == 1
    found = {tuple(maximize(tied, seed=random)[0].values()) for _ in range(40)}
    assert found == {(0, 0), (1, 1), (2, 2)}


@pytest.mark.parametrize(
    ("tables", "options", "message"),
    [
        ([np.eye(2)], {}, "must be a dict"),
        ({0: [1, 2]}, {}, "tuple of one or more distinct"),
        ({(0, 0): np.eye(2)}, {}, "distinct"),
        ({(0, 1): [1, 2]}, {}, r"an axis for each agent.*\(2,\)"),
        ({(0,): []}, {}, "at least one action"),
        ({(0, 1): [[1, 2], [3]]}, {}, "array of numbers"),
        ({(0,): ["1", "2"]}, {}, "array of numbers"),
        ({(0,): [1, np.nan]}, {}, "finite"),
        ({(0,): [1, -np.inf]}, {}, "use masks="),
        ({(0, 1): np.eye(2), (1, 2): np.eye(3)}, {}, "agent 1 has 3 actions .* but 2"),
        ({(0, 1, 2): np.ones((2, 2, 2))}, {"method": "max-plus"}, "one or two agents"),
        ({(0,): [1]}, {"method": "maxplus"}, "did you mean 'max-plus'"),
        ({(0,): [1, 2]}, {"masks": {0: [0, 0]}}, "at least one 1"),
        ({(0,): [1, 2]}, {"masks": {0: [1]}}, "each of its 2 actions"),
        ({(0,): [1, 2]}, {"masks": {1: [1, 1]}}, "in no table"),
        ({(0,): [1, 2]}, {"iterations": 0}, "iterations"),
        (dict.fromkeys(itertools.combinations(range(40), 2), np.eye(2)), {}, "method='max-plus'"),
    ],
)
def test_maximize_says_what_is_wrong(tables, options, message):
    with pytest.raises(ValueError, match=message):
        maximize(tables, **options)


@pytest.mark.parametrize("kind", ["weighted", "rejection"])
@pytest.mark.parametrize("graph", [None, "line"])
def test_a_filter_follows_bayes(kind, graph):
    made = make_filter(kind, bets(), particles=40_000, seed=0, graph=graph)
    made.reset(signals(0, 0, 0))
    exact = dict.fromkeys([(0, 1), (1, 2)] if graph else [(0, 1, 2)], UNIFORM)
    for action, seen in HISTORY:
        made.update({"agent_0": action, "agent_1": 0, "agent_2": 0}, signals(*seen))
        exact = {agents: bayes(belief, action, seen, agents) for agents, belief in exact.items()}
    mixed = sum(part / (part.sum() if kind == "rejection" else 1) for part in exact.values())
    expected = mixed[1] / mixed.sum()
    assert distribution(made.belief)[1,] == pytest.approx(expected, abs=0.015)
    assert made.sample(20_000).mean() == pytest.approx(expected, abs=0.02)


def test_a_block_filter_tracks_a_team_that_one_set_of_weights_cannot():
    env, errors = mpomdp_envs.make("FFG", n_agents=200), {}
    for kind in ("block", "weighted"):
        made, (observations, _) = make_filter(kind, env, particles=300, seed=0), env.reset(seed=0)
        made.reset(observations)
        for _ in range(2):
            actions = dict.fromkeys(env.agents, 0)
            made.update(actions, env.step(actions)[0])
        errors[kind] = np.mean((made.belief.weights @ made.belief.states - env.state()) ** 2)
    assert errors["block"] < 0.7 * errors["weighted"]


@pytest.mark.parametrize("problem", [bets, Doors])
def test_a_seed_fixes_a_filter_and_a_copy_carries_on_alike(problem):
    env = mpomdp_envs.make(problem())
    actions = dict.fromkeys(env.possible_agents, LISTEN if problem is Doors else WAIT)
    first, later = env.reset(seed=1)[0], env.step(actions)[0]
    made = make_filter("weighted", env, particles=50)
    made.reset(first, seed=3)
    others = [make_filter("weighted", env, 50, 3), pickle.loads(pickle.dumps(made))]
    others[0].reset(first)
    for each in (made, *others):
        each.update(actions, later)
    assert len({repr((each.belief, each.sample(9))) for each in (made, *others)}) == 1


def test_a_filter_that_runs_empty_says_so_and_can_be_given_a_belief():
    made = make_filter("rejection", bets(np.zeros((3, 3))), particles=10, seed=0)
    with pytest.raises(RuntimeError, match="reset"):
        made.update([WAIT, 0, 0], signals(0, 0, 0))
    made.reset(signals(0, 0, 0))
    with pytest.warns(DeprivationWarning, match="the belief is empty"):
        made.update([WAIT, 0, 0], signals(1, 1, 1))
    assert (made.empty, made.deprivations, len(made.belief.states)) == (True, 1, 0)
    with pytest.raises(RuntimeError, match="empty"):
        made.sample(1)
    made.belief = [[1]], [1]
    assert made.sample(3).tolist() == [[1]] * 3


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        ("weighed", {}, "did you mean 'weighted'"),
        ("weighted", {}, "needs an observation likelihood"),
        ("block", {"graph": "line"}, "takes no graph"),
        ("rejection", {"particles": 0}, "particles must be"),
        ("rejection", {"graph": [(0, 9)]}, r"edge \(0, 9\)"),
        ("rejection", {"resample_threshold": 2}, "unknown rejection filter option"),
        ("rejection", {"seed": -1}, "seed"),
    ],
)
def test_make_filter_says_what_is_wrong(kind, options, message):
    with pytest.raises(ValueError, match=message):
        make_filter(kind, dataclasses.replace(bets(), likelihood=None), **options)


def test_a_filter_checks_each_step():
    made = make_filter("weighted", bets(), seed=0)
    made.reset(signals(0, 0, 0))
    with pytest.raises(ValueError, match="agent_0's action is 3"):
        made.update([3, 0, 0], signals(0, 0, 0))
    with pytest.raises(ValueError, match="agent_2's observation is 2"):
        made.update([0, 0, 0], signals(0, 0, 2))


@pytest.mark.parametrize("depth", [1, 4])
def test_rollout_returns_average_to_the_exact_value_of_uniform_play(depth):
    rewards, later = REWARDS * [1, 1, 0], np.zeros(3)
    for _ in range(depth):
        exact = rewards + DISCOUNT * MOVES @ later  # [action, state]
        later = exact.mean(axis=0)
    actions, states = np.indices((3, 2, 20_000))[:2].reshape(2, -1, 1)
    found = rollout_returns(bets(), states, actions * [1, 0, 0], depth, seed=0)
    assert found.reshape(3, 2, -1).mean(axis=2) == pytest.approx(exact[:, :2], abs=0.1)


def test_rollout_returns_split_into_terms_and_obey_masks():
    env = small_env("FFG", 3)
    given = env, env.sample_starts(50, 0), [0, 1, 0], 5
    by_term = rollout_returns(*given, seed=1, by_term=True)
    assert by_term.shape == (50, len(env.model.reward_terms))
    assert by_term.sum(axis=1) == pytest.approx(rollout_returns(*given, seed=1))
    env = small_env("MARS", 2, penalty=1e6)
    assert rollout_returns(env, env.sample_starts(500, 0), [5, 5], 20, seed=0).min() > -100


def test_rollout_returns_count_their_steps():
    model = dataclasses.replace(bets(rewards=np.ones((3, 3))), discount=1)
    returns, steps = rollout_returns(model, [[0]] * 99, [0, 0, 0], 6, seed=0, return_steps=True)
    assert 99 < steps == returns.sum() < 6 * 99


def test_rollout_returns_take_a_python_models_states():
    env = mpomdp_envs.make(Doors())
    states, actions = env.sample_starts(300, 0), [LISTEN] * env.model.n_agents
    rewards = env.step_from_batch(states, actions, 0).reward
    assert rollout_returns(env, states, actions, 1, seed=0).tolist() == rewards.tolist()


@pytest.mark.parametrize(
    ("states", "actions", "options", "message"),
    [
        ([[3]], [0, 0, 0], {}, "state entry 0 is 3"),
        ([[0]], [0, 1, 0], {}, "agent_1's action is 1"),
        ([[0]], [[0, 0, 0]] * 2, {}, "1 states but 2 rows"),
        ([[0]], [0, 0, 0], {"depth": 0}, "depth"),
        ([[0]], [0, 0, 0], {"by_term": True}, "reward_terms"),
    ],
)
def test_rollout_returns_say_what_is_wrong(states, actions, options, message):
    with pytest.raises(ValueError, match=message):
        rollout_returns(bets(), states, actions, **{"depth": 2, **options})
