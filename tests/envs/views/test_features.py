"""`observations="features"`: what they hold, what they never hold, and planners on them."""

import dataclasses

import gymnasium
import numpy as np
import pettingzoo
import pytest
from gymnasium.utils.env_checker import check_env
from pettingzoo import test as conformance
from places import ROOT
from uneven_model import Uneven

import mpomdp_agents
import mpomdp_envs
from mpomdp_envs.registry import make_team, make_vector

FEATURES = {"observations": "features"}
FORMS = [
    FEATURES,
    {**FEATURES, "agent_ids": True},
    {**FEATURES, "mask_in_observation": True},
    {"mask_in_observation": True},
]
MODELS = {
    "FFG": lambda: mpomdp_envs.make("FFG-4").model,
    "MARS": lambda: mpomdp_envs.make("MARS-5x5-2").model,
    "fresh": lambda: mpomdp_envs.make("MARS", size=4, n_rocks=2, rocks="fresh", max_cycles=9).model,
    "wide": lambda: mpomdp_envs.make("CaptureTarget", size=257, max_cycles=6).model,
    "file": lambda: mpomdp_envs.load(ROOT / "examples/models/pump.dpomdp", max_cycles=6).model,
    "python": Uneven,
}
each_model = pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
each_form = pytest.mark.parametrize("form", FORMS, ids=lambda form: "+".join(form))


def test_an_agent_s_features_are_laid_out_as_the_manual_says():
    options = {"size": 2, "rocks": [(1, 0)], "n_agents": 2, "max_cycles": 4, "agent_ids": True}
    env = mpomdp_envs.make("MARS", **options, **FEATURES)
    first, _ = env.reset(options={"state": [0, 0, 0, 1, 1]})
    seen, *_ = env.step([1, 2])
    parts = {
        "first": [[1, 0, 0], [1, 0, 0], [0, 1], [0] * 6, [0], [0.5, -0.5, 0], [0, 1]],
        "moved": [[1, 0, 0], [0, 1, 0], [1, 0], [0, 1, 0, 0, 0, 0], [0.25], [0, 0, 1], [1, 0]],
        "state": [[0, 1, 0, 1, 0], [1, 0, 0, 1, 0], [0, 1], [0.25], [0, 0, 1], [0.5, 0, 0]],
    }
    shown = {"first": first["agent_1"], "moved": seen["agent_0"], "state": env.state()}
    for name, vector in shown.items():
        assert vector.tolist() == np.concatenate(parts[name]).tolist()


@each_model
def test_features_depend_only_on_the_agent_s_own_signal_and_action_and_the_time(model):
    """Across states and other agents' signals, equal own knowledge gives equal features."""
    options = {"num_envs": 700, "per_agent": True}
    raw, shown = make_vector(model(), **options), make_vector(model(), **options, **FEATURES)
    rng, known, repeats = np.random.default_rng(0), {}, 0
    results, actions = [env.reset(seed=0) for env in (raw, shown)], np.full((700, raw.n_agents), -1)
    running = np.ones(700, bool)
    for step in range(3):
        for copy, agent in np.argwhere(np.outer(running, [True] * raw.n_agents)):
            own = (agent, step, actions[copy, agent], *results[0][0][copy, agent])
            features = results[1][0][copy, agent].tobytes()
            repeats += own in known
            assert known.setdefault(own, features) == features
        actions = rng.integers(raw.model.n_actions, size=actions.shape)
        results = [env.step(actions) for env in (raw, shown)]
        running &= ~results[0][2]
    assert repeats > 5
    for agent in range(raw.n_agents):  # And nothing that it knows is lost.
        own = [features for key, features in known.items() if key[0] == agent]
        assert len(set(own)) == len(own)


@each_model
@each_form
def test_all_views_show_the_same_in_their_spaces_and_a_planner_plays_as_on_raw(model, form):
    raw, parallel = mpomdp_envs.make(model()), mpomdp_envs.make(model(), **form)
    team, by_agent = make_team(model(), **form), make_team(model(), per_agent=True, **form)
    vector = make_vector(model(), num_envs=1, per_agent=True, **form)
    envs = [raw, parallel, team, by_agent]
    planner = "auto" if raw.model.likelihood else "random"
    policies = [mpomdp_agents.make(planner, env, seed=0, simulations=20) for env in envs]
    seen = [env.reset(seed=3)[0] for env in (*envs, vector)]
    while raw.agents:
        assert all(seen[1][agent] in parallel.observation_space(agent) for agent in raw.agents)
        for env, observation in zip([team, by_agent, vector], seen[2:], strict=True):
            assert observation in env.observation_space
        rows = [seen[1].values(), [seen[2]], seen[3], [seen[4]]]
        if "observations" in form:
            joined = [np.concatenate([numbers(row) for row in each], axis=None) for each in rows]
            assert all(np.array_equal(each, joined[0]) for each in joined)
            assert parallel.state() in parallel.state_space
            assert parallel.state().dtype == joined[0].dtype == np.float32
            assert np.array_equal(parallel.state(), vector.state()[0])
        assert np.array_equal(parallel.raw_state(), raw.state())
        actions = [policy(each) for policy, each in zip(policies, seen, strict=False)]
        joint = list(actions[0].values())
        assert actions[1] == actions[0]
        assert actions[2].tolist() == actions[3].tolist() == joint
        seen = [env.step(joint)[0] for env in envs] + [vector.step([joint])[0]]


def numbers(observation):
    return observation["observation"] if isinstance(observation, dict) else observation


@each_form
@pytest.mark.parametrize("per_agent", [False, True])
def test_a_planner_predicts_on_a_vector_of_any_form(form, per_agent):
    played = []
    for options in ({}, {**form, "per_agent": per_agent}):
        envs = gymnasium.make_vec("mpomdp/MARS-5x5-2-v0", 3, **options)
        policy, state, ended = mpomdp_agents.make("guide", envs), None, None
        observations, _ = envs.reset(seed=0)
        played.append([])
        for _ in range(30):
            actions, state = policy.predict(
                observations, state, episode_end=ended, action_masks=envs.action_masks()
            )
            observations, _, terminated, truncated, _ = envs.step(actions)
            ended = terminated | truncated
            played[-1].append(actions.tolist())
    assert played[0] == played[1]


@each_form
@pytest.mark.filterwarnings("ignore::UserWarning:pettingzoo")
def test_conformance(form):
    task = "mpomdp/MARS-5x5-2-v0"
    conformance.parallel_api_test(pettingzoo.make("parallel", task, **form), num_cycles=50)
    conformance.api_test(pettingzoo.make("aec", task, **form), num_cycles=50)
    check_env(gymnasium.make(task, **form).unwrapped, skip_render_check=True)


@pytest.mark.filterwarnings("ignore:.*The reward returned")
def test_evaluate_gives_a_planner_the_same_returns_on_features():
    envs = [mpomdp_envs.make("MARS-11x11-4-fresh", **form) for form in ({}, FORMS[2])]
    envs.append(gymnasium.make("mpomdp/MARS-11x11-4-fresh-v0", **FORMS[2]))
    envs.append(gymnasium.make("mpomdp/MARS-11x11-4-fresh-v0", per_agent=True, **FEATURES))
    results = [mpomdp_agents.evaluate(env, "guide", episodes=4, progress=False) for env in envs]
    assert results[0].mean > 30
    for result in results:
        assert result.returns == pytest.approx(results[0].returns)


def test_a_python_model_s_state_comes_through_its_space():
    class Declared(Uneven):
        state_space = gymnasium.spaces.Discrete(1000)

    env = mpomdp_envs.make(Declared(), **FEATURES)
    env.reset(options={"state": 17})
    assert np.flatnonzero(env.state()).tolist() == [17]


def test_changed_features_are_refused_by_a_planner():
    env = gymnasium.make("mpomdp/FFG-v0", **FEATURES)
    policy, (seen, _) = mpomdp_agents.make("random", env), env.reset(seed=0)
    for changed in (seen / 2, 1 - seen, seen[:-1]):
        with pytest.raises(ValueError, match="has a wrapper changed them"):
            policy(changed)
    wrappers = gymnasium.wrappers
    for wrapper in (wrappers.NormalizeObservation, wrappers.TimeAwareObservation):
        with pytest.raises(ValueError, match="changes the observations"):
            mpomdp_agents.make("random", wrapper(env))
    assert mpomdp_agents.make("random", wrappers.FlattenObservation(env))(seen).shape == (4,)


@pytest.mark.parametrize("made", [lambda rows: rows + 2, lambda rows: rows[0], lambda rows: np.nan])
def test_a_model_s_own_features_are_checked(made):
    model = dataclasses.replace(mpomdp_envs.make("FFG").model, features=made)
    with pytest.raises(ValueError, match="FFG's features must give a row of numbers from -1 to 1"):
        mpomdp_envs.make(model, **FEATURES)


def test_evaluate_keeps_the_form_of_a_vector_environment():
    envs, shown = gymnasium.make_vec("mpomdp/FFG-4-v0", 2, max_episode_steps=1, **FEATURES), []

    def policy(observation):
        shown.append(observation)
        return [0] * 4

    mpomdp_agents.evaluate(envs, lambda env: policy, episodes=1, progress=False)
    assert [seen in envs.single_observation_space for seen in shown] == [True]
