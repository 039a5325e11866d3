"""The default planner, and its mechanisms as options of the others."""

import dataclasses
import itertools

import numpy as np
import pytest
import rule_tables
from planning_truth import (
    HISTORY_TREES,
    PLANNERS,
    TREES,
    bets,
    expectimax,
    play,
    signals,
    small_env,
    trace,
)

import mpomdp_agents
import mpomdp_envs

pytestmark = pytest.mark.filterwarnings("ignore::mpomdp_agents.DeprivationWarning")
SEARCH = {"prepare": 0}  # These tests are of the search alone.
PROBLEMS = ["FFG", "MARS", "CaptureTarget"]
MECHANISMS = {"local_credit": "reward_terms", "block_filter": "state_blocks", "use_guide": "guide"}


def auto(env, **options):
    return mpomdp_agents.make("auto", env, **{"simulations": 400, "seed": 0, **SEARCH, **options})


def mean_return(env, name, episodes, **options):
    return mpomdp_agents.evaluate(env, name, episodes=episodes, seed=0, jobs=1, **options).mean


@pytest.mark.parametrize("name", PLANNERS)
@pytest.mark.parametrize("problem", PROBLEMS)
def test_decisions_depend_on_the_hidden_state_only_through_observations(name, problem):
    env, other = (small_env(problem, 3, max_cycles=5) for _ in range(2))
    policy, twin = (mpomdp_agents.make(name, e, simulations=100, seed=0) for e in (env, other))
    observations, seeds = env.reset(seed=0)[0], itertools.count(1)
    while env.agents:
        other.reset(seed=next(seeds))
        while np.array_equal(other.state(), env.state()):
            other.reset(seed=next(seeds))
        actions = policy(observations)
        assert twin(observations) == actions
        assert twin.last_search.values == policy.last_search.values
        observations = env.step(actions)[0]


@pytest.mark.parametrize(("problem", "alias"), list(itertools.permutations(PROBLEMS, 2)))
def test_auto_ignores_the_models_name(problem, alias):
    env = small_env(problem, 3, max_cycles=3)
    renamed = dataclasses.replace(env.model, name=alias)
    assert trace(env, auto(renamed)) == trace(env, auto(env))


@pytest.mark.parametrize("problem", ["FFG", "MARS"])
@pytest.mark.parametrize("switches", list(itertools.product([True, False], repeat=3)))
def test_a_mechanism_switched_off_is_one_not_declared(problem, switches):
    env = small_env(problem, 3, max_cycles=5)
    options = dict(zip(MECHANISMS, switches, strict=True))
    absent = {"reward_terms": (), "state_blocks": None, "guide": None}
    removed = {field: absent[field] for name, field in MECHANISMS.items() if not options[name]}
    plainer = dataclasses.replace(env.model, **removed)
    assert trace(env, auto(env, **options)) == trace(env, auto(plainer))


@pytest.mark.parametrize("option", MECHANISMS)
def test_each_mechanism_changes_the_search(option):
    env = small_env("FFG", 8)
    assert trace(env, auto(env)) != trace(env, auto(env, **{option: False}))


@pytest.mark.parametrize("problem", PROBLEMS)
@pytest.mark.parametrize("simulations", [1, 2, 3, 17, 100, 1001])
@pytest.mark.parametrize("threads", [1, 3])
def test_auto_keeps_to_any_budget(problem, simulations, threads):
    env = small_env(problem, 4, max_cycles=4)
    for _, search in play(env, auto(env, simulations=simulations, threads=threads)):
        assert search.simulations <= simulations


def test_with_nothing_declared_auto_finds_the_optimal_value():
    policy = auto(bets(max_cycles=2), simulations=50_000)
    exact = expectimax(np.array([0.5, 0.5, 0]), 2)
    assert policy(signals(0, 0, 0))["agent_0"] == exact.argmax()
    assert policy.last_search.value == pytest.approx(exact.max(), abs=0.1)


@pytest.mark.parametrize("options", [{}, {"use_guide": False}, {"local_credit": False}])
@pytest.mark.parametrize("state", [(2, 0, 0, 1, 2), (0, 2, 0, 2, 0), (1, 1, 2, 0, 0)])
def test_on_the_last_step_auto_plays_a_good_joint_action_for_its_belief(state, options):
    env = mpomdp_envs.make("FFG", n_agents=4, max_cycles=1)
    exact = {
        joint: -sum(sum(s) * p for s, p in rule_tables.ffg_transitions(state, joint).items())
        for joint in np.ndindex(2, 2, 2, 2)
    }
    policy = auto(env, simulations=30_000, **options)
    policy.belief = [state], [1]
    played = tuple(policy(env.reset(seed=0)[0]).values())
    if "local_credit" in options:  # One agent at a time can only promise to improve on the guide.
        guided = tuple(mpomdp_agents.make("guide", env)(env.reset(seed=0)[0]).values())
        nearby = [joint for joint in exact if np.not_equal(joint, guided).sum() == 1]
        if max(map(exact.get, nearby)) > exact[guided] + 1e-9:
            assert exact[played] > exact[guided]
        else:
            assert exact[played] == pytest.approx(exact[guided])
    else:
        assert exact[played] == pytest.approx(max(exact.values()))
        total = policy.last_search.value * len(policy.last_search.values)
        assert total == pytest.approx(exact[played], abs=0.1)


def test_auto_leaves_its_guide_for_a_rock_that_only_its_belief_knows_about():
    env = mpomdp_envs.make("MARS", n_agents=1, size=3, rocks=[(0, 1)])
    policy, observations = auto(env, simulations=2000), env.reset(seed=0)[0]
    policy.belief = [[0, 1, 1]], [1]
    assert mpomdp_agents.make("guide", env)(observations) == {"agent_0": 5}  # Sense.
    assert policy(observations) == {"agent_0": 4}  # Sample.


def test_auto_beats_blind_play_on_ffg_and_mars():
    for env in (mpomdp_envs.make("FFG", n_agents=32), mpomdp_envs.make("MARS", size=7, n_rocks=8)):
        assert mean_return(env, "auto", 30, simulations=300) > mean_return(env, "blind", 30)


def test_auto_captures_the_target_without_a_guide():
    env = mpomdp_envs.make("CaptureTarget", n_agents=4)
    assert mean_return(env, "auto", 8, simulations=600) > mean_return(env, "random", 8) + 0.2


@pytest.mark.parametrize("name", TREES)
@pytest.mark.parametrize("problem", ["FFG", "MARS"])
@pytest.mark.parametrize("option", MECHANISMS)
def test_the_mechanisms_are_options_of_the_tree_planners(name, problem, option):
    # Undiscounted returns are whole numbers, so the order of a sum cannot break a tie.
    env = small_env(problem, 5, max_cycles=5, discount=1.0)
    if option == "use_guide" and name not in HISTORY_TREES:
        with pytest.raises(ValueError, match="use_guide needs a tree of histories"):
            mpomdp_agents.make(name, env, use_guide=True)
        return
    plain, off, on = (
        trace(env, mpomdp_agents.make(name, env, simulations=60, seed=0, **options))
        for options in ({}, {option: False}, {option: True})
    )
    assert plain == off
    if option == "local_credit" and not name.startswith(("fs-", "ft-")):  # One factor has it all.
        assert float(on[0][1]) == pytest.approx(float(plain[0][1]))
    else:
        assert on != plain


def test_the_mechanisms_lift_a_factored_planner_on_a_large_team():
    env = mpomdp_envs.make("FFG", n_agents=32)
    plain, lifted = (
        mean_return(env, "fs-w-pomcp", 6, simulations=200, **dict.fromkeys(MECHANISMS, switch))
        for switch in (False, True)
    )
    assert lifted > plain + 15


@pytest.mark.parametrize("name", HISTORY_TREES)
def test_guided_rollouts_return_what_the_guide_earns(name):
    env = mpomdp_envs.make("MARS", n_agents=1, size=5, rocks=[], max_cycles=10)
    policy = mpomdp_agents.make(name, env, simulations=3, exploration=1e6, use_guide=True, seed=0)
    policy(env.reset(seed=0)[0])
    north, east, south = 10 * 0.95 ** np.array([5, 4, 5])
    assert policy.last_search.values[0,] == pytest.approx({(0,): north, (1,): east, (2,): south})
