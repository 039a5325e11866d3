"""Train PPO on FFG through SuperSuit and Stable-Baselines3. Needs the `sb3` extra."""

import numpy as np
import supersuit
import torch
from comparison import compare, read_flags
from stable_baselines3 import PPO
from stable_baselines3.common.utils import set_random_seed

import mpomdp_envs

N_AGENTS, N_COPIES = 8, 8


def train(steps: int, seed: int) -> PPO:
    # Each agent learns from the fires at its own two houses: far less noise than the team's sum.
    env = mpomdp_envs.make("FFG", n_agents=N_AGENTS, local_rewards=True)
    # Every agent of every copy becomes one row of a vector environment, so all share one network.
    rows = supersuit.pettingzoo_env_to_vec_env_v1(env)
    rows = supersuit.concat_vec_envs_v1(rows, N_COPIES, base_class="stable_baselines3")
    # SuperSuit's vector environment lacks the method that PPO(seed=...) calls.
    set_random_seed(seed)
    rows.venv.reset(seed=seed)
    learner = PPO(
        "MlpPolicy",
        rows,
        n_steps=64,
        batch_size=1024,
        n_epochs=4,
        learning_rate=lambda remaining: 2e-3 * remaining,
        gamma=env.discount,
        gae_lambda=0.8,
        device="cpu",
    )
    return learner.learn(total_timesteps=steps * N_AGENTS)


def as_policy(learner: PPO):
    """`evaluate` takes any function from a dict of observations to a dict of actions."""

    def policy(observations):
        actions, _ = learner.predict(np.stack(list(observations.values())), deterministic=True)
        return dict(zip(observations, actions, strict=True))

    return policy


if __name__ == "__main__":
    flags = read_flags(__doc__, steps=100_000, short_steps=1_000)
    torch.set_num_threads(1)
    print(f"Training for {flags.steps} steps", flush=True)
    policy = as_policy(train(flags.steps, flags.seed))
    compare(mpomdp_envs.make("FFG", n_agents=N_AGENTS), "PPO", lambda env: policy, flags)
