"""Models in plain Python, as environments."""

import copy
import gc
import pickle
import weakref

import gymnasium
import numpy as np
import pettingzoo
import pytest
import rule_tables as tables
from gymnasium import spaces
from gymnasium.utils.env_checker import check_env, data_equivalence
from own_models import Corridor, Doors, Places, SharedNoise, example, variant
from pettingzoo import test as conformance

import mpomdp_agents
import mpomdp_envs
from mpomdp_envs.compiled import Rng
from mpomdp_envs.python_model.states import StateTable

LEFT = {"prize": "left"}
Machines = example("machines_python")["Machines"]
mpomdp_envs.register("tests/Machines-v0", Machines)
mpomdp_envs.register("tests/Corridor-v0", Corridor())


@pytest.mark.filterwarnings("ignore::UserWarning:pettingzoo")
def test_every_view_conforms():
    conformance.parallel_api_test(pettingzoo.make("parallel", "tests/Machines-v0"), 50)
    conformance.parallel_api_test(mpomdp_envs.make(Corridor()), 50)
    conformance.api_test(pettingzoo.make("aec", "tests/Machines-v0", n_agents=3), 50)
    conformance.parallel_seed_test(lambda: mpomdp_envs.make(Machines), 50)
    check_env(gymnasium.make("tests/Machines-v0").unwrapped, skip_render_check=True)


def test_options_go_to_the_class_or_to_the_episode():
    env = mpomdp_envs.make(Machines, n_agents=3, discount=0.5, max_cycles=2)
    assert (len(env.possible_agents), env.discount, env.max_cycles) == (3, 0.5, 2)
    assert mpomdp_envs.make(Doors(), max_cycles=9).max_cycles == 9
    with pytest.raises(ValueError, match=r"Machines option 'agents'.*did you mean 'n_agents'"):
        mpomdp_envs.make(Machines, agents=3)
    with pytest.raises(ValueError, match="unknown Doors option 'n_agents'"):
        mpomdp_envs.make(Doors(), n_agents=3)
    with pytest.raises(TypeError, match="must make a Model or a PythonModel, not 3"):
        mpomdp_envs.make(lambda: 3)


def test_both_examples_follow_the_same_rules():
    # Machine 0 is down, 1 has one neighbour down, 2 has none, and 3 is rebooted.
    expected = tables.independent([{0: 1}, {1: 0.7, 0: 0.3}, {1: 0.95, 0: 0.05}, {1: 1}])
    for model in (Machines(4), example("machines_compiled")["machines"](4)):
        result = mpomdp_envs.make(model).step_from_batch([(0, 1, 1, 1)] * 5000, [0, 0, 0, 1], 0)
        states = np.array(result.state, int)
        tables.assert_follows(states, expected)
        tables.assert_follows(result.observations["agent_0"], {(1,): 0.9, (0,): 0.1})
        assert (result.reward == states[:, :3].sum(axis=1) - 1).all()


def test_the_optional_parts_reach_the_environment():
    env = mpomdp_envs.make(Corridor(), local_rewards=True)
    observations, infos = env.reset(seed=0, options={"state": Places([2, 0])})
    assert [seen.tolist() for seen in observations.values()] == [[2], [0, 0]]
    assert [info["action_mask"].tolist() for info in infos.values()] == [[1, 1], [0, 1, 1]]
    _, rewards, _, _, infos = env.step([1, 1])
    assert env.state() == Places([3, 1])
    assert list(rewards.values()) == [1, 0]
    assert infos["agent_0"]["action_mask"].tolist() == [1, 0]
    assert env.observation_likelihood(1, [1, 0], env.state(), [1, 1]) == 0.5
    assert env.observation_likelihood(1, [2, 0], env.state(), [1, 1]) == 0


@pytest.mark.parametrize(("name", "end"), [("guide", [2, 3]), ("blind", [0, 0])])
def test_the_guide_and_the_blind_policy(name, end):
    env = mpomdp_envs.make(Corridor())
    policy = mpomdp_agents.make(name, env, seed=0)
    observations, _ = env.reset(options={"state": Places([0, 0])})
    while env.agents:
        observations = env.step(policy(observations))[0]
    assert env.state() == Places(end)


def test_correlated_observations_use_the_joint_likelihood():
    env = mpomdp_envs.make(SharedNoise())
    for seen, chance in [({0: 0, 1: 0}, 0.8), ({0: 0, 1: 1}, 0), ({1: 1}, 0.2), ({}, 1)]:
        assert np.exp(env.log_likelihood_batch(seen, [LEFT], [0, 0])) == pytest.approx([chance])


def test_without_a_likelihood_the_environment_says_so():
    env = mpomdp_envs.make(variant(Doors, likelihood=None))
    with pytest.raises(ValueError, match="Doors defines no observation likelihood"):
        env.observation_likelihood(0, 0, LEFT, [0, 0])


@pytest.mark.parametrize("state", [None, "text", (), frozenset({1}), np.eye(2), [[1], 2], {}])
def test_any_value_is_a_state(state):
    model = variant(
        Doors, start=lambda self, rng: state, step=lambda self, s, a, rng: (s, [0, 0], 0, False)
    )
    env = mpomdp_envs.make(model)
    env.reset(seed=0)
    env.step([0, 0])
    assert repr(env.state()) == repr(env.step_from(state, [0, 0]).state) == repr(state)
    assert state in env.state_space


def test_a_declared_state_space_guards_states_from_outside():
    env = mpomdp_envs.make(variant(Machines, state_space=spaces.MultiDiscrete([2] * 6)))
    env.reset(seed=0)
    assert env.step([0] * 6)[1]["agent_0"] == sum(env.state())
    with pytest.raises(ValueError, match=r"state \(1, 1\) is outside"):
        env.reset(options={"state": (1, 1)})
    with pytest.raises(ValueError, match="states must be a list"):
        mpomdp_envs.make(Doors()).step_from_batch(LEFT, [0, 0])


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_copies_continue_as_the_original_and_outlive_it(duplicate):
    for build, actions in [
        (lambda: mpomdp_envs.make(Corridor()), [[1, 2], [0, 2]] * 2),
        (
            lambda: gymnasium.make_vec("tests/Corridor-v0", 3),
            [[[1, 2]] * 3, [[0, 2]] * 3] * 3 + [[[1, 2]] * 3] * 2,
        ),
    ]:
        env = build()
        env.reset(seed=0)
        twin = duplicate(env)
        expected = [(env.step(action), env.state()) for action in actions]
        del env
        gc.collect()
        for action, (result, state) in zip(actions, expected, strict=True):
            assert data_equivalence(twin.step(action), result, exact=True)
            assert twin.state() == state


def test_the_generator_depends_on_the_compiled_one_alone():
    # An odd number of 32-bit draws leaves half a word behind in NumPy's generator.
    draw = lambda self, rng: (rng.integers(2**20), rng.normal(), rng.random())  # noqa: E731
    runtime = mpomdp_envs.make(variant(Doors, start=draw)).model.bind()
    first, again = (runtime.decode(runtime.sample_starts(4000, Rng(state=5))) for _ in range(2))
    assert first == again
    quarters = (np.array(first)[:, [0, 2]] * [4 / 2**20, 4]).astype(int)
    successive = np.column_stack([quarters[::2], quarters[1::2, 0]])
    tables.assert_follows(successive, tables.independent([dict.fromkeys(range(4), 0.25)] * 3))


def test_retain_frees_exactly_the_other_states():
    runtime = mpomdp_envs.make(Corridor()).model.bind()
    rows = runtime.encode([Places([cell, 0]) for cell in range(4)])
    references = [weakref.ref(state) for state in runtime.decode(rows)]
    runtime.retain([rows[1], rows[3:], np.zeros((2, 5, 1), np.int32)])
    assert [reference() is not None for reference in references] == [False, True, False, True]
    runtime.sample_starts(10, Rng())
    assert runtime.decode(rows[1::2]) == [Places([1, 0]), Places([3, 0])]


def test_handles_wrap_around_without_taking_one_in_use():
    table = StateTable()
    table.add("first")
    table._latest = 2**31 - 2
    assert [table.add(state) for state in "ab"] == [2**31 - 1, 2]


def test_an_exception_keeps_its_traceback_and_the_episode():
    env = mpomdp_envs.make(Corridor())
    env.reset(seed=0, options={"state": Places([0, 0])})
    twin = copy.deepcopy(env)
    with pytest.raises(AssertionError, match="masked actions") as caught:
        env.step([0, 0])
    assert (caught.traceback[-1].path.name, caught.traceback[-1].name) == ("own_models.py", "step")
    for actions in [[1, 2], [0, 2]] * 3:
        assert data_equivalence(env.step(actions), twin.step(actions), exact=True)


@pytest.mark.parametrize(
    "observations",
    [
        (True, False),
        np.array([True, False]),
        [np.True_, np.int8(0)],
        [1.0, 0.0],
        [[1], (0,)],
        [np.array([1]), 0],
        {"agent_1": 0, "agent_0": 1},
    ],
)
def test_observations_in_any_sensible_form(observations):
    model = variant(Doors, step=lambda *_: (LEFT, observations, np.float32(2), np.True_))
    _, seen, *rest = mpomdp_envs.make(model).step_from(LEFT, [0, 0])
    assert [row.tolist() for row in seen.values()] == [[1], [0]]
    assert rest == [2, True]


@pytest.mark.parametrize(
    ("base", "method", "value", "message"),
    [
        (Doors, "step", None, r"Doors.step must return \(next state, .*not None"),
        (Doors, "step", (LEFT, [0, 0], 0), r"must return \(next state"),
        (Doors, "step", (LEFT, [0, 2], 0, False), "Doors.step.*agent_1's observation is 2"),
        (Doors, "step", (LEFT, [-1, 0], 0, False), "agent_0's observation is -1"),
        (Doors, "step", (LEFT, [0, 2**32], 0, False), "is 4294967296"),
        (Doors, "step", (LEFT, [0, 0.5], 0, False), "is 0.5"),
        (Doors, "step", (LEFT, [0, np.nan], 0, False), "is nan"),
        (Doors, "step", (LEFT, [0, "1"], 0, False), "is '1'"),
        (Doors, "step", (LEFT, [0], 0, False), r"a list of 2, not \[0\]"),
        (Doors, "step", (LEFT, 0, 0, False), "a list of 2, not 0"),
        (Doors, "step", (LEFT, [0, 0], np.inf, False), "finite number, .*not inf"),
        (Doors, "step", (LEFT, [0, 0], "1", False), "finite number, .*not '1'"),
        (Doors, "step", (LEFT, [0, 0], [1, 2], False), r"finite number, .*not \[1, 2\]"),
        (Doors, "step", (LEFT, [0, 0], 0, None), "True or False for terminated, not None"),
        (Doors, "step", (LEFT, [0, 0], False, 2.5), "True or False for terminated, not 2.5"),
        (Doors, "likelihood", None, "probability from 0 to 1, not None"),
        (Doors, "likelihood", np.nan, "probability from 0 to 1, not nan"),
        (SharedNoise, "joint_likelihood", 2, "joint_likelihood must return a probability"),
        (Corridor, "step", (LEFT, [0, (0, 0)], 1, False), "by term, of 2 finite numbers, not 1"),
        (Corridor, "step", (LEFT, [0, (0, 0)], [1], False), "of 2 finite numbers"),
        (Corridor, "first_observations", [(0, 0), (0, 0)], r"agent_0's .* shape \(1,\)"),
        (Corridor, "mask", [False, False], "2 booleans for agent 0, at least one"),
        (Corridor, "mask", [True, True], "3 booleans for agent 1"),
        (Corridor, "mask", [1, 2], "2 booleans"),
        (Corridor, "mask", None, "2 booleans"),
        (Corridor, "guide_start", [0], "a memory of 2 finite numbers"),
        (Corridor, "guide_act", [0, 3], "guide_act returned, agent_1's action is 3"),
        (Corridor, "guide_act", [-1, 0], "agent_0's action is -1"),
        (Corridor, "guide_act", [0, 0.5], "agent_1's action is 0.5"),
        (Corridor, "guide_act", [0], r"shape \(2,\)"),
    ],
)
def test_whatever_a_method_returns_is_validated(base, method, value, message):
    env = mpomdp_envs.make(variant(base, **{method: lambda self, *arguments: value}))
    with pytest.raises(ValueError, match=message):
        observations, _ = env.reset(seed=0)
        policy = mpomdp_agents.make("guide" if base is Corridor else "random", env, seed=0)
        env.step(policy(observations))
        env.observation_likelihood(0, 0, env.state(), [0, 0])


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"n_actions": 2}, "n_actions must be a list with one entry for each agent, not 2"),
        ({"n_actions": (2, 0)}, "n_actions.*not 0"),
        ({"n_actions": ()}, "observation_sizes|number of agents"),
        ({"observation_sizes": None}, "observation_sizes must be a list"),
        ({"observation_sizes": (2,)}, "1 rows, but n_actions has 2"),
        ({"observation_sizes": (2, 1.5)}, "observation_sizes.*not 1.5"),
        ({"reward_terms": (0, 1)}, "a list of agents for each term"),
        ({"reward_terms": [[2]]}, "agent of a reward term.*not 2"),
        ({"defaults": {"depth": 2}}, "defaults must be a PlannerDefaults"),
        ({"discount": 2}, "discount.*not 2"),
        ({"guide_act": print}, "also needs guide_start and guide_update"),
        ({"joint_likelihood": print}, "not both"),
    ],
)
def test_bad_declarations(members, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mpomdp_envs.make(variant(Doors, **members))
