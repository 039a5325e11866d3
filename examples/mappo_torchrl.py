"""Train MAPPO on MARS through TorchRL, with action masks. Needs the `torchrl` extra."""

import numpy as np
import torch
from comparison import compare, read_flags
from gymnasium.spaces import flatdim, flatten
from tensordict.nn import TensorDictModule
from torchrl.envs import DTypeCastTransform, PettingZooWrapper
from torchrl.modules import MaskedCategorical, MultiAgentMLP, ProbabilisticActor
from torchrl.objectives import ClipPPOLoss, ValueEstimators

import mpomdp_envs

PROBLEM = {"n_agents": 2, "size": 4, "n_rocks": 3, "max_cycles": 20}
BATCH, MINIBATCH, EPOCHS = 1000, 250, 6
# TorchRL groups agents by the start of their names: agent_0 and agent_1 are "agent".
OBSERVATION, MASK = ("agent", "observation"), ("agent", "action_mask")
LOGITS, ACTION, VALUE = ("agent", "logits"), ("agent", "action"), ("agent", "value")


def network(env, outputs: int, centralized: bool) -> torch.nn.Module:
    return MultiAgentMLP(
        n_agent_inputs=flatdim(env.observation_space("agent_0")),
        n_agent_outputs=outputs,
        n_agents=env.max_num_agents,
        centralized=centralized,
        share_params=True,
        num_cells=[64, 64],
    )


def train(steps: int, seed: int) -> torch.nn.Module:
    torch.manual_seed(seed)
    mars = mpomdp_envs.make("MARS", **PROBLEM)
    env = PettingZooWrapper(mars, use_mask=True, categorical_actions=True, seed=seed)
    # TorchRL turns a MultiDiscrete observation into one-hot integers.
    env = env.append_transform(DTypeCastTransform(torch.int64, torch.float32, [OBSERVATION]))
    # Each rover acts on its own observation. The critic sees all of them, which makes it MAPPO.
    logits = network(mars, int(mars.action_space("agent_0").n), centralized=False)
    actor = ProbabilisticActor(
        TensorDictModule(logits, [OBSERVATION], [LOGITS]),
        in_keys={"logits": LOGITS, "mask": MASK},
        out_keys=[ACTION],
        distribution_class=MaskedCategorical,
        default_interaction_type="random",
        return_log_prob=True,
    )
    critic = TensorDictModule(network(mars, 1, centralized=True), [OBSERVATION], [VALUE])
    loss = ClipPPOLoss(actor, critic, entropy_coeff=0.01)
    flags = {name: ("agent", name) for name in ("reward", "done", "terminated")}
    loss.set_keys(action=ACTION, value=VALUE, **flags)
    loss.make_value_estimator(ValueEstimators.GAE, gamma=mars.discount, lmbda=0.8)
    optimizer = torch.optim.Adam(loss.parameters(), lr=2e-3)

    for done in range(0, steps, BATCH):
        with torch.no_grad():
            batch = env.rollout(BATCH, actor, break_when_any_done=False)
            batch["next", "agent", "reward"] /= 10  # A rock or an exit is worth 10.
            loss.value_estimator(batch)
        for _ in range(EPOCHS):
            for rows in torch.randperm(BATCH).split(MINIBATCH):
                terms = loss(batch[rows])
                optimizer.zero_grad()
                (terms["loss_objective"] + terms["loss_critic"] + terms["loss_entropy"]).backward()
                optimizer.step()
        print(f"\rTrained for {done + BATCH} of {steps} steps", end="", flush=True)
    print()
    return logits


def as_policy(logits: torch.nn.Module, env):
    """`evaluate` takes any function from a dict of observations to a dict of actions."""

    @torch.no_grad()
    def policy(observations):
        rows = [flatten(env.observation_space(agent), seen) for agent, seen in observations.items()]
        scores = logits(torch.as_tensor(np.stack(rows), dtype=torch.float32))
        masks = [env.action_mask(agent, seen) for agent, seen in observations.items()]
        scores[torch.as_tensor(np.stack(masks)) == 0] = -torch.inf
        actions = torch.multinomial(scores.softmax(-1), 1)  # `evaluate` seeds torch.
        return dict(zip(observations, actions.flatten().tolist(), strict=True))

    return policy


if __name__ == "__main__":
    flags = read_flags(__doc__, steps=30_000, short_steps=BATCH)
    torch.set_num_threads(1)
    logits = train(flags.steps, flags.seed)
    env = mpomdp_envs.make("MARS", **PROBLEM)
    compare(env, "MAPPO", lambda env: as_policy(logits, env), flags)
