"""Finding the model behind wrappers, and refusing those that a policy would misread."""

import functools
import subprocess
import sys

import gymnasium
import numpy as np
import pytest
from gymnasium import wrappers
from outside_loops import Witness, shown_episodes, team
from pettingzoo.utils import wrappers as zoo_wrappers

import mpomdp_agents
import mpomdp_envs
from mpomdp_agents.adapters.unwrapping import model_of


def delayed(env):
    return wrappers.DelayObservation(env, 1)


def flipped(env):
    """Swaps the meaning of the first agent's signal, and keeps the space."""
    return wrappers.TransformObservation(env, lambda seen: np.r_[1 - seen[0], seen[1:]], None)


@pytest.mark.parametrize(
    ("wrap", "message"),
    [
        (wrappers.FlattenObservation, "FlattenObservation changes the observations"),
        (wrappers.NormalizeObservation, "NormalizeObservation changes the observations"),
        (functools.partial(wrappers.FrameStackObservation, stack_size=2), "the observations"),
        (delayed, "which step"),
        (wrappers.MaxAndSkipObservation, "which step"),
        (flipped, "TransformObservation changes the observations"),
        (lambda env: wrappers.TransformAction(env, list, gymnasium.spaces.Discrete(16)), "actions"),
    ],
)
def test_gymnasium_wrappers_that_would_be_misread_are_named(wrap, message):
    with pytest.raises(ValueError, match=message):
        mpomdp_agents.make("random", wrappers.RecordEpisodeStatistics(wrap(team())))


@pytest.mark.parametrize("mode", ["sync", "async"])
@pytest.mark.parametrize("wrap", [flipped, delayed, wrappers.FlattenObservation])
def test_wrappers_inside_a_vector_environment_are_found(mode, wrap):
    envs = gymnasium.make_vec("mpomdp/FFG-v0", 2, mode, wrappers=[wrap])
    with pytest.raises(ValueError, match="a policy cannot work through it"):
        model_of(envs)
    assert len(envs.reset(seed=0)[0]) == 2  # The workers are still there.
    envs.close()


def test_wrappers_around_a_vector_environment_are_found():
    envs = gymnasium.make_vec("mpomdp/FFG-v0", 2)
    with pytest.raises(ValueError, match="changes the observations"):
        model_of(wrappers.vector.TransformObservation(envs, lambda seen: seen[::-1]))


@pytest.mark.parametrize("name", ["DelayObservationParallelV1", "FrameSkipParallelV1"])
def test_pettingzoo_wrappers_that_shift_time_are_named(name):
    with pytest.raises(ValueError, match=f"{name} changes which step"):
        model_of(getattr(zoo_wrappers, name)(mpomdp_envs.make("FFG"), 2))


def test_actions_that_a_wrapper_overrode_can_be_reported():
    env = wrappers.TransformAction(team(n_agents=2), lambda action: 1 - action, None)
    policy = Witness(*model_of(env), seed=0)
    action = policy(env.reset(seed=0)[0])
    observation = env.step(action)[0]
    policy(observation, executed=1 - action)
    sides_fought = observation[1::2].tolist()
    assert shown_episodes(policy)[0][1] == sides_fought != action.tolist()


def test_a_change_of_dtype_is_read():
    box = gymnasium.spaces.Box(0, np.array([1, 2] * 4, np.float32))
    env = wrappers.TransformObservation(team(), lambda seen: seen.astype(np.float32), box)
    policy = Witness(*model_of(env), seed=0)
    policy(env.reset(seed=0)[0])
    assert shown_episodes(policy) == [[[0, 2] * 4]]


def test_a_wrapper_with_a_memory_keeps_no_trace_of_the_check():
    class Log(gymnasium.ObservationWrapper):
        def observation(self, observation):
            self.seen.append(observation)
            return observation

    env = Log(team())
    env.seen = []
    assert model_of(env)[0] is env.unwrapped.model
    assert env.seen == []


@pytest.mark.parametrize("mode", ["sync", "async"])
@pytest.mark.parametrize(("limit", "steps"), [(3, 3), (99, 99)])
def test_a_time_limit_sets_the_horizon(mode, limit, steps):
    assert model_of(team(max_episode_steps=limit))[1] == steps
    envs = gymnasium.make_vec("mpomdp/FFG-v0", 2, mode, max_episode_steps=limit)
    assert model_of(envs)[1] == steps
    envs.close()


def test_a_vector_of_different_problems_is_refused():
    makers = [functools.partial(gymnasium.make, "mpomdp/MARS-v0", layout_seed=s) for s in (1, 1, 2)]
    with pytest.raises(ValueError, match="environments 0 and 2"):
        model_of(gymnasium.vector.SyncVectorEnv(makers))


@pytest.mark.parametrize("mode", ["sync", "async"])
def test_other_environments_are_refused(mode):
    envs = gymnasium.make_vec("CartPole-v1", 1, mode)
    for other in (envs, gymnasium.make("CartPole-v1"), None, 3):
        with pytest.raises(TypeError, match=r"expected an mpomdp environment.*docs/models.md"):
            model_of(other)
    envs.close()


NOTEBOOK = """
import threading, gymnasium, mpomdp_agents, mpomdp_envs
from mpomdp_envs.registry import make_team

class Coin(mpomdp_envs.PythonModel):
    n_actions, observation_sizes = (2,), (2,)
    def start(self, rng):
        return int(rng.integers(2))
    def step(self, state, actions, rng):
        return state, [state], float(actions[0] == state), False

def locked():
    coin = Coin()
    coin.lock = threading.Lock()
    return make_team(coin)

envs = gymnasium.vector.AsyncVectorEnv([lambda: make_team(Coin())] * 2, context="spawn")
policy = mpomdp_agents.make("random", envs)
print(envs.step(policy.predict(envs.reset(seed=0)[0])[0])[1].shape)
envs = gymnasium.vector.AsyncVectorEnv([locked], context="fork")
try:
    mpomdp_agents.make("random", envs)
except ValueError as error:
    print(error, envs.reset()[0].shape)
"""


def test_spawned_workers_send_a_notebook_s_model_or_are_left_alone():
    run = subprocess.run([sys.executable, "-c", NOTEBOOK], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    sent, refused = run.stdout.splitlines()
    assert sent == "(2,)"
    assert refused.endswith("give the policy the model itself (1, 1)")
