"""Whatever number a kernel returns, the user gets a result or an error that names it."""

import math
import sys

import gymnasium
import numpy as np
import pytest

import mpomdp_agents
import mpomdp_envs
from mpomdp_envs.compiled import Struct, kernel

PLANNERS = ["pomcp", "w-pomcp", "fs-w-pomcp", "ft-w-pomcp", "sparse-pft", "pomcpow", "auto"]
WILD = [(-math.inf, "-inf"), (math.nan, "nan"), (math.inf, " inf"), (-sys.float_info.max, "far")]


class Wild(Struct):
    reward: float  # for action 2 of the first agent
    term: float
    chance: float
    action: int
    forbids_all: bool
    shift: int  # of the second agent's observation


@kernel
def start(params, rng, state):
    state[0] = rng.integers(2)


@kernel
def step(params, state, actions, rng, next_state, outcome):
    next_state[0] = state[0]
    outcome.observations[0, 0] = outcome.observations[1, 0] = rng.integers(2)
    outcome.observations[1, 0] += params.shift
    reward = params.reward if actions[0] == 2 else 1.0
    outcome.terms[0], outcome.terms[1] = reward + params.term, -params.term
    return reward, False


@kernel
def likelihood(params, agents, observations, state, actions):
    return 0.5 ** len(agents) + params.chance


@kernel
def rollout(params, state, rng, actions):
    actions[:] = params.action


@kernel
def mask(params, observations, allowed):
    if params.forbids_all and observations[0, 0]:
        allowed[0, :] = False


def wild(mask=None, rollout=None, **numbers):
    return mpomdp_envs.Model(
        name="Wild",
        params=Wild(**numbers),
        n_actions=[3, 3],
        observation_sizes=[[2], [2]],
        state_sizes=[2],
        start=start,
        step=step,
        likelihood=likelihood,
        mask=mask,
        rollout=rollout,
        reward_terms=[[0], [1]],
        max_cycles=4,
    )


def play(model, planner, **options):
    env = mpomdp_envs.make(model)
    policy = mpomdp_agents.make(planner, env, simulations=200, seed=0, **options)
    observations, _ = env.reset(seed=0)
    played = []
    while env.agents:
        played.append(policy(observations))
        observations = env.step(played[-1])[0]
    return played


@pytest.mark.parametrize("planner", PLANNERS)
@pytest.mark.parametrize(("reward", "word"), WILD)
def test_a_planner_names_a_wild_reward(planner, reward, word):
    with pytest.raises(ValueError, match=f"reward.*{word}"):
        play(wild(reward=reward), planner)


@pytest.mark.parametrize("planner", PLANNERS)
def test_the_largest_penalty_allowed_is_avoided(planner):
    assert play(wild(reward=-1e100), planner, depth=1)[0]["agent_0"] != 2


def test_every_view_names_it_and_the_episode_goes_on():
    env = mpomdp_envs.make(wild(reward=math.nan))
    env.reset(seed=0)
    mpomdp_envs.register("tests/Wild-v0", env.model)
    vector = gymnasium.make_vec("tests/Wild-v0", 2)
    vector.reset(seed=0)
    for call in (
        lambda: env.step({"agent_0": 2, "agent_1": 0}),
        lambda: env.step_from([0], [2, 0]),
        lambda: vector.step(np.full((2, 2), 2)),
    ):
        with pytest.raises(ValueError, match="reward of nan"):
            call()
    assert env.step({"agent_0": 0, "agent_1": 0})[1]["agent_0"] == 1


@pytest.mark.parametrize("trajectories", [False, True])
@pytest.mark.parametrize("shift", [-2, 2])
def test_an_evaluation_names_a_wild_observation(shift, trajectories):
    with pytest.raises(ValueError, match="entry 0 of agent_1's observation is"):
        mpomdp_agents.evaluate(wild(shift=shift), "random", trajectories=trajectories)


def test_a_python_model_has_the_same_limit():
    class Costly(mpomdp_envs.PythonModel):
        n_actions = observation_sizes = (2,)

        def start(self, rng):
            return 0

        def step(self, state, actions, rng):
            return 0, [0], -sys.float_info.max * actions[0], False

    with pytest.raises(ValueError, match=r"Costly.step .* reward .* 1e\+100, not -1.79"):
        play(Costly(), "pomcp")


@pytest.mark.parametrize("term", [math.nan, math.inf, 1e200])
def test_terms_are_checked_though_their_sum_is_not_wild(term):
    with pytest.raises(ValueError, match="reward term"):
        play(wild(term=term), "fs-w-pomcp", local_credit=True)


@pytest.mark.parametrize("planner", ["w-pomcp", "sparse-pft"])
@pytest.mark.parametrize("chance", [math.nan, math.inf, -1.0])
def test_a_wild_likelihood_is_named(planner, chance):
    with pytest.raises(ValueError, match="likelihood gave no probability"):
        play(wild(chance=chance), planner)


@pytest.mark.parametrize("reward", [-math.inf, math.inf, math.nan])
def test_the_solver_names_the_reward_that_the_kernel_gave(reward):
    with pytest.raises(ValueError, match=f"gives the reward {reward}"):
        mpomdp_agents.solve(mpomdp_envs.make(wild(reward=reward)))
