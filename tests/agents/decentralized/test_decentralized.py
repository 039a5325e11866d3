"""With `decentralized=True`, each agent acts on its own history alone."""

import pickle
import subprocess
import sys

import numpy as np
import pytest
from hidden_reward_models import lights
from limited_models import Team
from own_models import Corridor

import mpomdp_agents
import mpomdp_envs
from mpomdp_agents.auto.effort import Effort
from mpomdp_agents.auto.learned.design import Design
from mpomdp_agents.auto.learned.guide import LearnedPolicy
from mpomdp_agents.auto.learned.network import snapshot
from mpomdp_agents.auto.learned.sampling import take_sample
from mpomdp_agents.auto.learned.units import on_their_own
from mpomdp_agents.decentralized.imagining import imagine
from mpomdp_agents.decentralized.policy import DecentralizedPolicy
from mpomdp_agents.decentralized.table import TablePolicy, new_tables
from mpomdp_agents.open_loop.planner import OpenLoopPolicy

pytestmark = pytest.mark.trains
BRIEF = {"decentralized": True, "prepare": 0.06}


def mars():
    return mpomdp_envs.make("MARS-5x5-2")


def history(env, policy, seed):
    observations, seen, played = env.reset(seed=seed)[0], [], []
    policy.reset(seed)
    while env.agents:
        seen.append(observations)
        played.append(policy(observations))
        observations = env.step(played[-1])[0]
    return seen, played


def variants(env):
    """The policy as it was prepared, and one of each kind that depends on all that it can."""
    made, model, steps = mpomdp_agents.make("auto", env, **BRIEF), env.model, env.max_cycles
    runtime, random = model.bind(), np.random.default_rng(0)
    sample = take_sample(runtime, steps, Effort(0), random)
    design = Design(runtime, steps, sample, on_their_own(model, sample, True, random))
    network, tables = snapshot(design.new_network(random), draws=True), new_tables(model, steps)
    network.output[:] *= 300
    tables.weights[:] = random.random(tables.weights.shape)
    inners = (
        LearnedPolicy(model, network, 0),
        OpenLoopPolicy(model, steps, 0, random.integers(5, size=(steps, 2), dtype=np.int32)),
        TablePolicy(model, steps, 0, tables),
        imagine(runtime, random).alone(model, steps, 0),
    )
    return [made, *(DecentralizedPolicy(model, inner) for inner in inners)]


def test_changing_the_others_observations_never_changes_an_agent_s_action():
    env, changed = mars(), 0
    for policy in variants(env):
        for seed in range(10):
            seen, played = history(env, policy, seed)
            others = history(env, mpomdp_agents.make("random", env), seed + 99)[0]
            policy.reset(seed)
            for own, other, actions in zip(seen, others, played, strict=False):
                replayed = policy(other | {"agent_1": own["agent_1"]})
                assert replayed["agent_1"] == actions["agent_1"]
                changed += replayed["agent_0"] != actions["agent_0"]
    assert changed > 50


def test_it_learns_from_the_guide_to_beat_any_fixed_sequence():
    result = mpomdp_agents.evaluate(mars(), "auto", episodes=100, progress=False, **BRIEF)
    assert result.mean - result.ci > mpomdp_envs.task_of(mars()).scores["open-loop"].discounted


def test_an_agent_cannot_earn_what_only_its_neighbour_sees():
    result = mpomdp_agents.evaluate(lights(8), "auto", episodes=300, progress=False, **BRIEF)
    assert result.mean == pytest.approx(8 * 2, abs=2 * result.ci)


def test_one_agent_s_policy_plays_by_itself_in_another_process(tmp_path):
    sent, expected = [], []
    for policy in variants(mars()):
        seen, played = history(mars(), policy, 5)
        sent.append((policy.for_agent("agent_1"), [each["agent_1"] for each in seen]))
        expected.append(str([actions["agent_1"] for actions in played]))
    (tmp_path / "agents").write_bytes(pickle.dumps(sent))
    program = "import pickle\nfor p, own in pickle.load(open('agents', 'rb')):\n"
    program += "    p.reset(5); print(list(map(p, own)))"
    printed = subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path, text=True)
    assert printed.splitlines() == expected


@pytest.mark.parametrize("guided", [False, True])
def test_a_model_in_plain_python_gets_its_third_candidate(guided):
    env = mpomdp_envs.make(Corridor())
    policy = mpomdp_agents.make("auto", env, decentralized=True, prepare=0.02, use_guide=guided)
    assert ("imagined teams" if guided else "trained tables") in policy.explanation


def test_one_agent_s_policy_reads_features_and_what_was_executed():
    env = mpomdp_envs.make("MARS-5x5-2", observations="features")
    team, random = mpomdp_agents.make("auto", env, **BRIEF), mpomdp_agents.make("random", env)
    agent, (seen, played) = team.for_agent(0), history(env, random, 1)
    for observations, executed in zip(seen, [None, *played], strict=False):
        own = agent(observations["agent_0"], executed and executed["agent_0"])
        assert own == team(observations, executed)["agent_0"]
    with pytest.raises(ValueError, match="agent_0's observation"):
        agent([1])
    with pytest.raises(ValueError, match="unknown agent"):
        team.for_agent(2)


def test_agents_that_act_alone_cannot_keep_to_a_capacity_and_it_says_so():
    model = Team([2, 2], [mpomdp_envs.Capacity(uses=[[0, 1]] * 2, limit=1)])
    model.max_cycles, env = 2, mpomdp_envs.make(model, max_cycles=2)
    policy = mpomdp_agents.make("auto", env, decentralized=True, prepare=0.005)
    assert list(policy(env.reset(seed=0)[0]).values()) == [1, 1]
    assert "pass a capacity" in policy.explanation


def test_it_needs_preparing_and_other_planners_say_that_they_ignore_it():
    with pytest.raises(ValueError, match="prepare must be above 0"):
        mpomdp_agents.make("auto", mars(), decentralized=True, prepare=0)
    with pytest.warns(mpomdp_agents.IgnoredSettingWarning, match="decentralized has no effect"):
        mpomdp_agents.make("w-pomcp", mars(), decentralized=True)
