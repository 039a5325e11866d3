"""Models in plain Python, under the planners."""

import copy
import gc
import pickle

import numpy as np
import pytest
from own_models import LISTEN, OPEN_RIGHT, Corridor, Doors, Places, SharedNoise, example, variant

import mpomdp_agents
import mpomdp_envs

UNWEIGHTED = ["pomcp", "fs-pomcp", "ft-pomcp"]
WEIGHTED = ["w-pomcp", "fs-w-pomcp", "ft-w-pomcp", "sparse-pft", "fs-pft", "ft-pft", "pomcpow"]
each_planner = pytest.mark.parametrize("name", [*UNWEIGHTED, *WEIGHTED, "auto"])
SMALL = {"simulations": 100, "particles": 120, "node_particles": 4, "seed": 0}


def heard(first, second):
    return {"agent_0": [first], "agent_1": [second]}


def play(env, policy, observations):
    played = []
    while env.agents:
        played.append(policy(observations))
        observations = env.step(played[-1])[0]
    return played


class Traffic(mpomdp_envs.PythonModel):
    """Three drivers, each allowed through only on green. A red light is rarely green next."""

    n_actions = (2, 2, 2)
    observation_sizes = (2, 2, 2)
    max_cycles = 5

    def start(self, rng):
        return tuple(rng.integers(2, size=3).tolist())

    def first_observations(self, state):
        return state

    def start_given(self, observations, rng):
        return observations

    def step(self, state, actions, rng):
        assert all(go <= green for go, green in zip(actions, state, strict=True)), "ran a red light"
        lights = tuple(int(rng.random() < 0.3 + 0.4 * green) for green in state)
        return lights, lights, sum(actions), False

    def likelihood(self, agent, observation, state, actions):
        return observation == state[agent]

    def mask(self, agent, observation):
        return [True, observation]


@each_planner
@pytest.mark.parametrize("model", [Corridor(), variant(Corridor, rollout=None), Traffic()])
@pytest.mark.parametrize("options", [{}, {"threads": 2, "reuse_tree": False}])
def test_a_model_that_raises_on_a_masked_action_never_sees_one(name, model, options):
    env = mpomdp_envs.make(model)
    policy = mpomdp_agents.make(name, env, **SMALL, **options)
    for seed in range(2):
        policy.reset()
        assert len(play(env, policy, env.reset(seed=seed)[0])) == env.max_cycles
        assert policy.last_search.simulations == 100


@each_planner
def test_planners_listen_while_unsure_and_open_the_right_door(name):
    policy = mpomdp_agents.make(name, Doors(), simulations=1000, depth=2, exploration=20, seed=0)
    assert policy(heard(0, 0))["agent_0"] == LISTEN
    policy(heard(1, 1), executed=[LISTEN, 0])
    assert policy(heard(1, 1), executed=[LISTEN, 0])["agent_0"] == OPEN_RIGHT


@pytest.mark.parametrize("name", ["pomcp", "w-pomcp"])
@pytest.mark.parametrize(("model", "exact"), [(Doors(), 16 / 17), (SharedNoise(), 0.8)])
def test_the_belief_is_bayes_over_python_states(name, model, exact):
    policy = mpomdp_agents.make(name, model, simulations=10, particles=4000, seed=0)
    policy(heard(0, 0))
    policy(heard(1, 1), executed=[LISTEN, 0])
    states, weights = policy.belief
    right = np.dot(weights, [state == {"prize": "right"} for state in states])
    assert right == pytest.approx(exact, abs=0.025)


@each_planner
def test_a_belief_of_python_states_can_be_given(name):
    policy = mpomdp_agents.make(name, Doors(), **SMALL)
    policy.belief = [{"prize": "right"}], [1]
    assert policy(heard(0, 0))["agent_0"] == OPEN_RIGHT


@each_planner
def test_without_a_likelihood_planners_work_or_say_what_is_missing(name):
    env = mpomdp_envs.make(variant(Doors, likelihood=None))
    if name in WEIGHTED:
        with pytest.raises(ValueError, match="Doors defines no observation likelihood"):
            mpomdp_agents.make(name, env)
    else:
        assert play(env, mpomdp_agents.make(name, env, **SMALL), env.reset(seed=0)[0])


@pytest.mark.parametrize("option", ["local_credit", "use_guide"])
def test_reward_terms_and_the_guide_serve_the_search(option):
    env = mpomdp_envs.make(Corridor())
    policy = mpomdp_agents.make("fs-w-pomcp", env, **SMALL, graph=[], **{option: True})
    play(env, policy, env.reset(options={"state": Places([0, 0])})[0])
    assert env.state().cells[1] == 3


@each_planner
@pytest.mark.parametrize("error", [ZeroDivisionError, KeyboardInterrupt])
def test_exceptions_keep_their_traceback_and_the_policy_carries_on(name, error):
    class Fragile(Corridor):
        steps_left = 150

        def step(self, state, actions, rng):
            self.steps_left -= 1
            if self.steps_left == 0:
                raise error("mine")
            return super().step(state, actions, rng)

    env = mpomdp_envs.make(Corridor())
    policy, observations = mpomdp_agents.make(name, Fragile(), **SMALL), env.reset(seed=0)[0]
    with pytest.raises(error, match="mine") as caught:
        policy(observations)
    assert "raise error" in str(caught.traceback[-1].statement)
    assert len(play(env, policy, observations)) == env.max_cycles


@each_planner
@pytest.mark.parametrize(
    "duplicate", [copy.deepcopy, lambda pair: pickle.loads(pickle.dumps(pair))]
)
def test_a_copied_policy_continues_as_the_original(name, duplicate):
    env = mpomdp_envs.make(Traffic())
    policy = mpomdp_agents.make(name, env, **SMALL)
    observations = env.step(policy(env.reset(seed=0)[0]))[0]
    twins = duplicate((env, policy))
    expected = play(env, policy, observations), policy.last_search.value
    del env, policy
    gc.collect()
    assert (play(*twins, observations), twins[1].last_search.value) == expected


@each_planner
def test_states_that_nothing_needs_are_freed(name):
    class Counted:
        alive = 0

        def __init__(self):
            Counted.alive += 1

        def __del__(self):
            Counted.alive -= 1

    model = variant(
        Doors,
        start=lambda self, rng: Counted(),
        step=lambda self, state, actions, rng: (Counted(), [0, 0], 0, False),
        likelihood=lambda self, agent, observation, state, actions: 1 - observation,
        max_cycles=40,
    )
    policy = mpomdp_agents.make(name, model, depth=30, **SMALL)
    for _ in range(3):
        policy(heard(0, 0))
        assert 0 < Counted.alive < policy.last_search.steps / 3


def test_parallel_evaluation_of_a_class_that_workers_cannot_import():
    env = mpomdp_envs.make(example("machines_python")["Machines"], n_agents=4, max_cycles=10)
    alone, parallel = (
        mpomdp_agents.evaluate(env, "fs-w-pomcp", episodes=6, seed=0, jobs=jobs, simulations=100)
        for jobs in (1, 2)
    )
    assert list(alone.returns) == list(parallel.returns)
    assert alone.mean > mpomdp_agents.evaluate(env, "random", episodes=6, seed=0, jobs=1).mean + 10
