"""Train MAPPO on a task, with masks and a critic of the global state. Needs the `torchrl` extra."""

import torch
from comparison import MEMORY, train_and_compare
from tensordict.nn import TensorDictModule
from torchrl.collectors import Collector
from torchrl.envs import CatFrames
from torchrl.modules import MLP, MaskedCategorical, ProbabilisticActor
from torchrl.objectives import ClipPPOLoss, ValueEstimators

from mpomdp_envs.bridges.torchrl import TorchEnv

STEPS = {"CaptureTarget-6x6-3": 800_000}
COPIES, BATCH, MINIBATCH, EPOCHS, LEARNING_RATE = 256, 8192, 1024, 2, 3e-3
OBSERVATION, MASK = ("agents", "observation"), ("agents", "action_mask")
LOGITS, ACTION, VALUE = ("agents", "logits"), ("agents", "action"), ("agents", "value")


def network(inputs: int, outputs: int) -> torch.nn.Module:
    return MLP(inputs, outputs, num_cells=[64, 64], activation_class=torch.nn.ReLU)


class Critic(torch.nn.Module):
    """One value of the hidden state, for every agent. Only training uses it."""

    def __init__(self, inputs: int, n_agents: int):
        super().__init__()
        self.value, self.n_agents = network(inputs, 1), n_agents

    def forward(self, state):
        return self.value(state).repeat_interleave(self.n_agents, dim=-1).unsqueeze(-1)


def train(task: str, steps: int, seed: int) -> torch.nn.Module:
    torch.manual_seed(seed)
    bare = TorchEnv(task, COPIES, seed, agent_ids=True)
    env = bare.append_transform(CatFrames(MEMORY, -1, in_keys=[OBSERVATION], padding="constant"))
    model, shapes = bare.vector.model, env.observation_spec
    logits = network(shapes[OBSERVATION].shape[-1], shapes[MASK].shape[-1])
    actor = ProbabilisticActor(
        TensorDictModule(logits, [OBSERVATION], [LOGITS]),
        in_keys={"logits": LOGITS, "mask": MASK},
        out_keys=[ACTION],
        distribution_class=MaskedCategorical,
        return_log_prob=True,
    )
    critic = TensorDictModule(Critic(shapes["state"].shape[-1], model.n_agents), ["state"], [VALUE])
    loss = ClipPPOLoss(
        actor, critic, entropy_coeff=0.01, normalize_advantage=True,
        normalize_advantage_exclude_dims=(-2,),
    )  # fmt: skip
    flags = {name: ("agents", name) for name in ("reward", "done", "terminated")}
    loss.set_keys(action=ACTION, value=VALUE, **flags)
    loss.make_value_estimator(ValueEstimators.GAE, gamma=model.discount, lmbda=0.8)
    optimizer = torch.optim.Adam(loss.parameters(), LEARNING_RATE)
    rounds = max(steps // BATCH, 1)
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0, rounds)

    sizes = {"frames_per_batch": BATCH, "total_frames": rounds * BATCH}
    for batch in Collector(env, actor, auto_register_policy_transforms=False, **sizes):
        for flag in ("done", "terminated"):  # The loss wants one for each agent.
            ended = batch["next", flag].unsqueeze(-1)
            batch["next", "agents", flag] = ended.expand_as(batch["next", "agents", "reward"])
        with torch.no_grad():
            batch = loss.value_estimator(batch).exclude("next").reshape(-1)
        for _ in range(EPOCHS):
            for rows in torch.randperm(BATCH).split(MINIBATCH):
                terms = loss(batch[rows])
                optimizer.zero_grad()
                (terms["loss_objective"] + terms["loss_critic"] + terms["loss_entropy"]).backward()
                optimizer.step()
        schedule.step()
    return logits


if __name__ == "__main__":
    train_and_compare("MAPPO", train, STEPS, __doc__)
