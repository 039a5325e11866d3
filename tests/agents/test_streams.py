"""No seed or generator that a user passes on replays an environment's hidden draws."""

import gymnasium
import numpy as np
import pytest

import mpomdp_agents
import mpomdp_envs

SEEDS = range(8)


def holds(states, state):
    """FFG 64 has 3**65 starts, so one is never drawn twice by chance."""
    return bool((np.asarray(states) == state).all(axis=1).any())


@pytest.fixture(scope="module")
def env():
    return mpomdp_envs.make("FFG", n_agents=64)


@pytest.mark.parametrize("planner", ["fs-w-pomcp", "pomcp", "auto"])
@pytest.mark.parametrize("reseeded", [False, True])
def test_a_policy_with_the_environment_s_seed_does_not_hold_its_start(env, planner, reseeded):
    for seed in SEEDS:
        policy = mpomdp_agents.make(planner, env, simulations=2, seed=None if reseeded else seed)
        for episode in range(3):
            observations, _ = env.reset(seed=None if episode else seed)
            policy.reset(seed if reseeded and not episode else None)
            policy(observations)
            assert not holds(policy.belief.states, env.state())


@pytest.mark.parametrize("given", [int, np.random.default_rng])
def test_the_simulator_does_not_replay_an_episode(env, given):
    for seed in SEEDS:
        env.reset(seed=seed)
        assert not holds(env.sample_starts(4, given(seed)), env.state())
        # From a given start, the episode's first draws are those of its first step.
        start, actions = np.ones(65, int), [0] * 64
        env.reset(seed=seed, options={"state": start})
        env.step(actions)
        assert not holds([env.step_from(start, actions, given(seed)).state], env.state())
        assert not holds(env.step_from_batch([start] * 4, actions, given(seed)).state, env.state())


def test_the_environment_s_own_generator_does_not_foretell_its_next_start():
    env = gymnasium.make("mpomdp/FFG-v0", n_agents=64).unwrapped
    env.reset(seed=0)
    held = [env.state(), *env.sample_starts(1, env.np_random), *env.sample_starts(1, env.np_random)]
    for _ in range(3):
        env.reset()
        held.append(env.state())
    assert len({tuple(state) for state in held}) == len(held)


@pytest.mark.parametrize("form", [int, lambda seed: [seed]])
def test_the_copies_of_predict_do_not_hold_a_vector_s_starts(form):
    vector = gymnasium.make_vec("mpomdp/FFG-v0", 1, n_agents=64)
    for seed in SEEDS:
        observations, _ = vector.reset(seed=form(seed))
        policy = mpomdp_agents.make("fs-w-pomcp", vector, simulations=2, seed=seed)
        _, state = policy.predict(observations)
        assert not holds(state[0].belief.states, vector.state()[0])
