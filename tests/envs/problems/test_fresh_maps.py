"""MARS with a fresh map each episode, against MARS with that map fixed."""

import collections
import itertools

import gymnasium
import numpy as np
import pytest
from scipy import stats

import mpomdp_agents
import mpomdp_envs

SHAPE = {"n_agents": 2, "size": 5, "n_rocks": 4}


def fresh(**options):
    return mpomdp_envs.make("MARS", rocks="fresh", **(SHAPE | options))


def fixed_like(state, **options):
    return mpomdp_envs.make("MARS", rocks=state[-8:].reshape(4, 2).tolist(), **SHAPE, **options)


@pytest.mark.parametrize("n_agents", [1, 5])
def test_every_set_of_free_cells_is_equally_likely(n_agents):
    env = fresh(n_agents=n_agents, size=3, n_rocks=2)
    starts = env.sample_starts(20_000, 0)
    taken = {(0, y) for y in starts[0, 1 : 2 * n_agents : 2]}
    free = [cell for cell in itertools.product(range(3), repeat=2) if cell not in taken]
    counts = collections.Counter(map(tuple, starts[:, -4:].tolist()))
    assert set(counts) == {(*west, *east) for west, east in itertools.combinations(free, 2)}
    assert stats.chisquare(list(counts.values())).pvalue > 0.001


@pytest.mark.parametrize("seed", range(4))
def test_the_rules_are_those_of_the_same_map_fixed(seed):
    env, rng = fresh(), np.random.default_rng(seed)
    start = env.sample_starts(1, seed)[0]
    twin = fixed_like(start)
    states = rng.integers(twin.model.state_sizes, size=(2000, 8))
    actions = rng.integers(9, size=(2000, 2))
    ours = env.step_from_batch(np.hstack([states, np.tile(start[-8:], (2000, 1))]), actions, 0)
    theirs = twin.step_from_batch(states, actions, 0)
    assert (ours.state[:, :8] == theirs.state).all()
    assert (ours.reward == theirs.reward).all()
    seen, expected = ours.observations["agent_1"], theirs.observations["agent_1"]
    assert (seen[:, :3] == expected).all()
    assert (seen[:, 3:] == start[-8:]).all()
    for row in range(60):
        assert (env.action_mask(1, seen[row]) == twin.action_mask(1, expected[row])).all()
        chance = env.observation_likelihood(1, seen[row], ours.state[row], actions[row])
        assert chance == twin.observation_likelihood(
            1, expected[row], theirs.state[row], actions[row]
        )


def test_it_passes_the_model_check():
    mpomdp_envs.check_model(fresh().model)


@pytest.mark.parametrize("observations", ["raw", "features"])
def test_one_guide_plays_each_new_map_as_it_plays_that_map_fixed(observations):
    env, maps = fresh(observations=observations), set()
    policy = mpomdp_agents.make("guide", env)
    for seed in range(8):
        seen, _ = env.reset(seed=seed)
        policy.reset()
        twin = mpomdp_agents.make("guide", fixed_like(env.raw_state()))
        maps.add(env.raw_state()[-8:].tobytes())
        while env.agents:
            plain = dict(zip(env.agents, env._scene().observations[:, :3], strict=True))
            actions = policy(seen)
            assert actions == twin(plain)
            seen = env.step(actions)[0]
    assert len(maps) == 8


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("planner", ["auto", "fs-w-pomcp", "ft-pomcp", "sparse-pft"])
def test_a_planner_made_once_believes_in_each_episode_s_map(planner):
    env = fresh(max_cycles=4)
    policy = mpomdp_agents.make(planner, env, seed=0, simulations=50)
    for seed in range(3):
        seen, infos = env.reset(seed=seed)
        policy.reset()
        while env.agents:
            actions = policy(seen)
            assert (np.asarray(policy.belief.states)[:, -8:] == env.state()[-8:]).all()
            assert all(infos[agent]["action_mask"][action] for agent, action in actions.items())
            seen, *_, infos = env.step(actions)


def test_each_copy_of_a_vector_has_its_own_map_in_its_features():
    options = {"rocks": "fresh", "per_agent": True, "observations": "features", **SHAPE}
    envs = gymnasium.make_vec("mpomdp/MARS-v0", 50, **options)
    features, states = envs.reset(seed=0)[0], envs.raw_state()
    assert len(np.unique(states[:, -8:], axis=0)) > 45
    assert features[:, 1, -12:-8] * 5 == pytest.approx(states[:, -8::2] - states[:, [2]])
    assert features[:, 1, -8:-4] * 5 == pytest.approx(states[:, -7::2] - states[:, [3]])


def test_a_frame_shows_the_episode_s_map():
    env = fresh(render_mode="ansi")
    env.reset(seed=0)
    twin = fixed_like(env.state(), render_mode="ansi")
    twin.reset(options={"state": env.state()[:8]})
    assert env.render() == twin.render()


@pytest.mark.parametrize(
    ("options", "message"),
    [({"layout_seed": 1}, "not both"), ({"n_rocks": 24}, "fresh map of size 5.*0 to 23")],
)
def test_impossible_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        fresh(**options)


def test_the_optimum_is_the_mean_over_the_maps():
    options = {"n_agents": 1, "size": 2, "max_cycles": 4}
    bounds = mpomdp_agents.solve(fresh(n_rocks=1, **options))
    maps = [mpomdp_envs.make("MARS", rocks=[cell], **options) for cell in [(0, 0), (1, 0), (1, 1)]]
    mean = np.mean([mpomdp_agents.solve(env).lower for env in maps])
    assert bounds.lower == pytest.approx(mean, abs=0.01)
