"""Subclasses of `Policy`, masks from outside, and settings that would have no effect."""

import copy
import warnings

import gymnasium
import numpy as np
import pytest
from planning_truth import PLANNERS, bets, play, signals, small_env, trace

import mpomdp_agents
import mpomdp_envs
from mpomdp_agents import IgnoredSettingWarning, Policy, planners
from mpomdp_agents.options import SETTINGS


class Noting(Policy):
    """Plays at random, and notes every call."""

    def __init__(self, env, seed=None):
        super().__init__(env, seed=seed)
        self.filter = mpomdp_agents.make_filter("weighted", env, particles=20, seed=self.rng)

    def begin(self, observations):
        self.filter.reset(observations)
        self.calls = [("begin", self.steps_left)]

    def update(self, actions, observations):
        self.filter.update(actions, observations)
        self.calls.append((actions, {agent: list(seen) for agent, seen in observations.items()}))

    def decide(self, observations):
        self.calls.append(("decide", self.steps_left))
        return (self.filter.sample(1)[0, 1:] + self.rng.integers(2, size=len(observations))) % 2


def answering(answer):
    return type("Answering", (Policy,), {"decide": lambda self, observations: answer})(bets())


def test_the_hooks_get_dicts_in_order_on_any_view():
    env = gymnasium.make("mpomdp/FFG-v0", n_agents=2, max_cycles=2)
    policy = Noting(env, seed=0)
    assert policy(env.reset(seed=0)[0]).shape == (2,)
    policy(np.array([1, 0, 0, 1]), executed=[0, 1])
    assert policy.calls == [
        ("begin", 2),
        ("decide", 2),
        ({"agent_0": 0, "agent_1": 1}, {"agent_0": [1, 0], "agent_1": [0, 1]}),
        ("decide", 1),
    ]
    with pytest.raises(RuntimeError, match="reset"):
        policy(np.array([1, 0, 0, 1]))


def test_a_seed_fixes_a_subclass_with_its_filter_and_its_copies():
    env = small_env("FFG", 12)
    used, fresh = Noting(env), Noting(env, seed=4)
    play(env, used)
    used = copy.deepcopy(used)
    used.reset(seed=4)
    assert play(env, used) == play(env, fresh) != play(env, Noting(env, seed=5))


def test_predict_gives_each_environment_a_copy_with_its_own_stream():
    envs = gymnasium.make_vec("mpomdp/FFG-v0", 3, n_agents=12)
    actions, state = Noting(envs, seed=0).predict(envs.reset(seed=0)[0])
    assert len({tuple(row) for row in actions}) == 3
    Noting(envs).predict(envs.step(actions)[0], state)
    assert [list(state[row].calls[2][0].values()) for row in range(3)] == actions.tolist()


def test_decide_may_answer_by_name_by_index_or_in_order():
    expected = {"agent_0": 2, "agent_1": 0, "agent_2": 0}
    for answer in (expected, {2: 0, 0: 2, 1: 0}, (2, 0, 0), np.array([2.0, 0, 0])):
        assert answering(answer)(signals(0, 0, 0)) == expected


@pytest.mark.parametrize("answer", [None, [3, 0, 0], [0, 0], {0: 1}, {5: 0}, ({0: 1}, 2.0)])
def test_bad_actions_are_blamed_on_decide(answer):
    with pytest.raises(ValueError, match=r"Answering\.decide gave bad actions"):
        answering(answer)(signals(0, 0, 0))


def test_mistakes_in_a_subclass_are_named():
    env, decide = mpomdp_envs.make(bets()), {"decide": lambda self, observations: [0, 0, 0]}
    with pytest.raises(TypeError, match="must define decide"):
        type("Mute", (Policy,), {})(env)
    with pytest.raises(TypeError, match="give the seed by name"):
        type("Hasty", (Policy,), decide)(env, 5)
    with pytest.raises(TypeError, match=r"must call super\(\).__init__"):
        type("Orphan", (Policy,), decide | {"__init__": lambda self: None})()(signals(0, 0, 0))


@pytest.mark.parametrize("name", ["rng", "model", "simulator", "steps_left", "max_cycles"])
def test_using_the_base_class_before_it_is_made_is_named(name):
    class Early(Noting):
        def __init__(self, env):
            getattr(self, name)

    with pytest.raises(AttributeError, match=r"call super\(\).__init__\(env, seed=seed\) first"):
        Early(bets())


def test_a_subclass_of_the_first_release_keeps_its_own_names():
    class Released(Policy):
        def __init__(self, model, max_cycles, seed):
            self.rng = self.steps_left = self.simulator = self.simulations = "mine"
            super().__init__(model, max_cycles, seed)

        def update(self):
            raise AssertionError("this is not the hook")

        def _decide(self, observations):
            return np.array([self._steps, 0, 0], np.int32)

    policy = Released(bets(), 3, 0)
    policy.reset(1)
    assert [policy(signals(0, 0, 0))["agent_0"] for _ in range(3)] == [0, 1, 2]
    assert {policy.rng, policy.steps_left, policy.simulator, policy.simulations} == {"mine"}


def test_a_subclass_is_a_factory(monkeypatch):
    monkeypatch.setattr(planners, "PLANNERS", dict(planners.PLANNERS))
    mpomdp_agents.register("noting", Noting)
    env = small_env("FFG", 6)
    with pytest.warns(IgnoredSettingWarning, match="depth has no effect on noting"):
        policy = mpomdp_agents.make("noting", env, seed=1, depth=3)
    policy.depth = "its own"
    assert play(env, policy) == play(env, Noting(env, seed=1))
    grid = {"problem": "FFG", "planners": ["noting", f"{__name__}:Noting"]}
    result = mpomdp_agents.run_study({"episodes": 3, "grid": [grid]}, jobs=1, progress=False)
    by_name, by_class = (
        [record["return"] for record in result.records if record["planner"] == planner]
        for planner in grid["planners"]
    )
    assert len(by_name) == 3
    assert by_name == by_class


@pytest.mark.parametrize("name", ["fs-w-pomcp", "random"])
def test_the_environments_masks_are_accepted_in_every_form(name):
    env = small_env("MARS", 2)
    observations, infos = env.reset(seed=0)
    masks = {agent: info["action_mask"] for agent, info in infos.items()}
    joined, vector = (np.concatenate(list(each.values())) for each in (masks, observations))
    policy = mpomdp_agents.make(name, env, seed=0)
    expected = policy(observations)
    for form in (masks, tuple(masks.values()), joined, joined.reshape(2, -1), joined >= 0):
        policy.reset(seed=0)
        assert policy(observations, action_masks=form) == expected
    for given in ((vector, joined), (np.tile(vector, (3, 1)), np.tile(joined, (3, 1)))):
        actions = policy.predict(given[0], action_masks=given[1])[0].reshape(-1, 2)
        assert masks["agent_0"][actions[:, 0]].all()


def test_a_mask_that_a_planner_cannot_honour_is_refused_before_anything_changes():
    policy = mpomdp_agents.make("pomcp", bets(max_cycles=1), seed=0)
    with pytest.raises(ValueError, match="forbids agent_0's action 1, which the rules"):
        policy(signals(0, 0, 0), action_masks=[[1, 0, 1], [1], [1]])
    with pytest.raises(ValueError, match="forbids agent_0's action 2"):
        policy.predict(np.zeros((2, 3)), action_masks=[[1, 1, 1, 1, 1], [1, 1, 0, 1, 1]])
    for bad in ([1, 1], [2, 1, 1, 1, 1], "all", [[1, 1], [1], [1]], np.ones((3, 3))):
        with pytest.raises(ValueError, match="each of the agents' 5 actions"):
            policy(signals(0, 0, 0), action_masks=bad)
    assert len(policy(signals(0, 0, 0))) == 3


@pytest.mark.parametrize("name", ["auto", "pomcp", "random"])
def test_setting_an_option_afterwards_is_refused(name):
    policy = mpomdp_agents.make(name, bets())
    for each in (policy, copy.deepcopy(policy)):
        for attribute in (*SETTINGS, "seed", "planning_model", "model", "discount"):
            with pytest.raises(AttributeError, match=f"{attribute} would have no effect"):
                setattr(each, attribute, 10)
    policy.note = "anything else is the user's"


def test_a_belief_that_would_be_ignored_is_not_taken_in_silence():
    env = small_env("FFG", 2)
    belief = [[2, 0, 0]], [1]
    with pytest.raises(AttributeError, match="keeps no belief"):
        mpomdp_agents.make("guide", env).belief = belief
    with pytest.warns(IgnoredSettingWarning, match="guide keeps its own memory"):
        mpomdp_agents.make("w-pomcp", env, use_guide=True).belief = belief
    policy = mpomdp_agents.make("w-pomcp", env, simulations=5)
    with warnings.catch_warnings(action="error"):
        policy.belief = belief
    with pytest.warns(IgnoredSettingWarning, match=r"not from policy\.belief"):
        policy.predict(np.zeros(4), episode_start=True)


def test_a_longer_episode_warns_if_the_depth_was_cut_to_the_shorter_one():
    policy = mpomdp_agents.make("pomcp", bets(max_cycles=6), depth=3)
    with warnings.catch_warnings(action="error"):
        policy.max_cycles = 9
    with pytest.warns(IgnoredSettingWarning, match="sized for episodes of 6"):
        mpomdp_agents.make("pomcp", bets(max_cycles=6), depth=8).max_cycles = 9


UNUSUAL = {
    "exploration": 50,
    "initial_count": 3,
    "initial_value": -40,
    "final_choice": "bound",
    "node_particles": 2,
    "graph": "pairs",
    "maximizer": "ve",
    "max_plus_iterations": 1,
    "max_plus_order": "elimination",
    "resample_threshold": 1e9,
    "rejection_attempts": 2,
    "tree_particles": True,
}


@pytest.mark.filterwarnings("ignore:no particle agrees")
@pytest.mark.parametrize("name", PLANNERS)
def test_an_option_warns_just_if_it_changes_nothing(name):
    env = small_env("FFG", 5, max_cycles=4)
    usual = {"simulations": 400, "seed": 0, "graph": "complete", "particles": 40}
    plain = trace(env, planners.build(name, env, usual), 2)
    for option, value in UNUSUAL.items():
        with warnings.catch_warnings(record=True, action="always") as caught:
            policy = mpomdp_agents.make(name, env, **usual | {option: value})
        warned = any(str(each.message).startswith(f"{option} has no effect") for each in caught)
        if warned:
            assert trace(env, policy, 2) == plain, option
        elif option not in ("tree_particles", "final_choice"):  # Often as it was.
            assert trace(env, policy, 2) != plain, option


def test_a_study_may_give_one_option_to_all():
    grid = {"problem": "FFG", "planners": ["w-pomcp", "fs-pft"], "options": {"graph": "ring"}}
    with warnings.catch_warnings(action="error", category=IgnoredSettingWarning):
        result = mpomdp_agents.run_study({"episodes": 1, "grid": [grid]}, jobs=1, progress=False)
    assert (result.played, len(result.failures)) == (2, 0)
