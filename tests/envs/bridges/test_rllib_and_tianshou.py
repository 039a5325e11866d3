"""RLlib and Tianshou, the real libraries. Ray itself is never started."""

import os

import numpy as np
import pettingzoo
import pytest

import mpomdp_agents
import mpomdp_envs  # noqa: F401  It registers the ids.

os.environ["RAY_USAGE_STATS_ENABLED"] = "0"
ray, tianshou, torch = map(pytest.importorskip, ("ray", "tianshou", "torch"))

from ray.rllib.algorithms.ppo import PPOConfig  # noqa: E402
from ray.rllib.env.wrappers.pettingzoo_env import ParallelPettingZooEnv, PettingZooEnv  # noqa: E402
from ray.rllib.utils.pre_checks.env import check_multiagent_environments  # noqa: E402
from tianshou.algorithm.modelfree.dqn import DiscreteQLearningPolicy  # noqa: E402
from tianshou.algorithm.multiagent.marl import MultiAgentPolicy  # noqa: E402
from tianshou.data import Collector, VectorReplayBuffer  # noqa: E402
from tianshou.utils.net.common import Net  # noqa: E402

pytestmark = pytest.mark.learners
TASK = "mpomdp/MARS-5x5-2-v0"


@pytest.fixture(autouse=True)
def ray_stays_off(monkeypatch):
    monkeypatch.setattr(ray, "init", lambda *_, **__: pytest.fail("Ray was about to start"))


@pytest.mark.parametrize("observations", ["raw", "features"])
@pytest.mark.parametrize(
    ("view", "wrapper"), [("parallel", ParallelPettingZooEnv), ("aec", PettingZooEnv)]
)
def test_rllib_s_checker_and_a_planner_accept_its_wrappers(view, wrapper, observations):
    env = wrapper(pettingzoo.make(view, TASK, observations=observations, max_cycles=7))
    check_multiagent_environments(env)
    assert mpomdp_agents.make("guide", env).max_cycles == 7


def test_a_planner_plays_through_rllib_s_wrapper():
    env = ParallelPettingZooEnv(pettingzoo.make("parallel", TASK, observations="features"))
    policy, total = mpomdp_agents.make("guide", env), 0
    (observations, _), ended = env.reset(seed=0), False
    while not ended:
        observations, rewards, terminated, truncated, _ = env.step(policy(observations))
        total, ended = total + rewards["agent_0"], terminated["__all__"] or truncated["__all__"]
    assert total >= 20


def test_rllib_s_default_module_acts_on_features():
    env = ParallelPettingZooEnv(pettingzoo.make("parallel", TASK, observations="features"))
    spec = PPOConfig().get_default_rl_module_spec()
    spec.observation_space = env.observation_space["agent_0"]
    spec.action_space, spec.model_config = env.action_space["agent_0"], {}
    observations, _ = env.reset(seed=0)
    rows = torch.as_tensor(np.stack(list(observations.values())))
    logits = spec.build().forward_inference({"obs": rows})["action_dist_inputs"]
    assert logits.shape == (2, 9)
    assert logits.isfinite().all()


@pytest.mark.parametrize("inside", [True, False])
def test_tianshou_obeys_the_masks_that_are_in_the_observation(inside):
    def make():
        options = {"observations": "features", "mask_in_observation": inside}
        return tianshou.env.PettingZooEnv(pettingzoo.make("aec", TASK, **options))

    np.random.seed(0), torch.manual_seed(0)
    env = make()
    network = Net(state_shape=env.reset()[0]["obs"].shape, action_shape=9, hidden_sizes=[8])
    policy = DiscreteQLearningPolicy(
        model=network, action_space=env.action_space, eps_inference=0.5
    )
    team = MultiAgentPolicy(dict.fromkeys(env.agents, policy))
    envs, buffer = tianshou.env.DummyVectorEnv([make] * 2), VectorReplayBuffer(600, 2)
    envs.seed(0)
    Collector(team, envs, buffer, exploration_noise=True).collect(600, reset_before_collect=True)
    assert len(set(buffer.act)) > 5
    # A forbidden action costs 1, and everything else a multiple of 10.
    assert (buffer.rew % 10 == 0).all() == inside
