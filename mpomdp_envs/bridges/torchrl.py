"""For TorchRL."""

from typing import Any

from gymnasium import spaces
from gymnasium.vector import AutoresetMode

from mpomdp_envs.extras import import_extra
from mpomdp_envs.registry import make_vector

__all__ = ["GROUP", "TorchEnv"]

GROUP = "agents"
EnvBase: Any = import_extra("torchrl.envs", "torchrl", "TorchEnv").EnvBase
specs, torch, tensordict = (
    import_extra(module, "torchrl", "TorchEnv")
    for module in ("torchrl.data", "torch", "tensordict")
)


class TorchEnv(EnvBase):
    """A TorchRL environment with a batch of copies.

    Under "agents" are "observation", "action_mask", "action" and "reward", each [copy, agent, ...].
    Beside it are the global "state", "done" and "terminated".

    Args:
        name: A task, a problem or a model, as for `make`.
        copies: The batch size.
        seed: Fixes all episodes.
        device: Of the tensors. The rules always run on the CPU.
        **options: Those of `make`, such as `local_rewards` and `agent_ids`.
    """

    def __init__(
        self, name: Any, copies: int, seed: int | None = None, device: Any = "cpu", **options: Any
    ) -> None:
        fixed = {"observations": "features", "autoreset_mode": AutoresetMode.DISABLED}
        vector = make_vector(name, num_envs=copies, per_agent=True, **fixed, **options)  # type: ignore[arg-type]
        if not isinstance(vector.observation_space, spaces.Box):
            raise ValueError("mask_in_observation is of no use here: masks have their own key")
        super().__init__(device=device, batch_size=[copies])
        self.vector = vector
        self.group_map = {GROUP: list(vector.model.agents)}
        team, n_actions = (copies, vector.n_agents), max(vector.model.n_actions)
        self.observation_spec = self._spec(
            {
                "observation": specs.Unbounded(vector.observation_space.shape),
                "action_mask": specs.Binary(n_actions, (*team, n_actions), dtype=torch.bool),
            },
            state=specs.Unbounded((copies, *(vector.state_space.shape or ()))),
        )
        self.full_action_spec = self._spec({"action": specs.Categorical(n_actions, team)})
        self.full_reward_spec = self._spec({"reward": specs.Unbounded((*team, 1))})
        self.done_spec = specs.Categorical(2, (copies, 1), dtype=torch.bool)
        self._set_seed(seed)

    def _spec(self, by_agent: dict[str, Any], **shared: Any) -> Any:
        group = specs.Composite(by_agent, shape=(*self.batch_size, self.vector.n_agents))
        return specs.Composite({GROUP: group, **shared}, shape=self.batch_size)

    def _set_seed(self, seed: int | None) -> None:
        self.vector.reset(seed=seed)

    def _reset(self, given: Any = None, **unused: Any) -> Any:
        chosen = None if given is None else given.get("_reset", None)
        options = None if chosen is None else {"reset_mask": chosen.reshape(-1).cpu().numpy()}
        return self._tensors(self.vector.reset(options=options)[0], {})

    def _step(self, given: Any) -> Any:
        actions = given[GROUP, "action"].cpu().numpy()
        observations, rewards, terminated, truncated, _ = self.vector.step(actions)
        ended = (terminated | truncated)[:, None]
        by_agent = {"reward": rewards[..., None].astype("float32")}
        return self._tensors(observations, by_agent, done=ended, terminated=ended.copy())

    def _tensors(self, observations: Any, by_agent: dict[str, Any], **shared: Any) -> Any:
        by_agent |= {"observation": observations, "action_mask": self.vector.action_masks()}
        group = tensordict.TensorDict(by_agent, observations.shape[:2])
        content = {GROUP: group, "state": self.vector.state(), **shared}
        return tensordict.TensorDict(content, self.batch_size, device=self.device)
