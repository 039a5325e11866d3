"""Train one PPO network for all agents of a task, with masks. Needs the `sb3` extra."""

import torch
from comparison import MEMORY, train_and_compare
from sb3_contrib import MaskablePPO
from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize

import mpomdp_envs
from mpomdp_envs.bridges.sb3 import AgentRows

STEPS = {"MARS-5x5-2": 1_200_000, "FFG-16": 800_000}
GAMMA = 0.99  # Under MARS's own 0.95, rovers may learn to rush east before they learn to sense.
ROWS = 512  # agents that play at once


def train(task: str, steps: int, seed: int) -> torch.nn.Module:
    model = mpomdp_envs.make(task).model
    # An agent learns from the rewards near it, which are far less noisy than the team's sum.
    local = bool(model.reward_terms)
    rows = AgentRows(task, ROWS // model.n_agents, agent_ids=True, local_rewards=local)
    learner = MaskablePPO(
        "MlpPolicy",
        VecNormalize(VecFrameStack(rows, MEMORY), norm_obs=False, gamma=GAMMA),
        n_steps=32,
        batch_size=1024,
        n_epochs=2,
        learning_rate=lambda remaining: 3e-3 * max(remaining, 0),
        gamma=GAMMA,
        gae_lambda=0.8,
        ent_coef=0.03,
        policy_kwargs={"activation_fn": torch.nn.ReLU},
        seed=seed,
        device="cpu",
    )
    learner.learn(total_timesteps=steps * model.n_agents)
    return torch.nn.Sequential(learner.policy.mlp_extractor.policy_net, learner.policy.action_net)


if __name__ == "__main__":
    train_and_compare("PPO", train, STEPS, __doc__)
