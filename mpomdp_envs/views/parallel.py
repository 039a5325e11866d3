"""A model as a PettingZoo parallel environment."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium import spaces
from pettingzoo import ParallelEnv

from mpomdp_envs.compiled import Floats, IntMatrix
from mpomdp_envs.model import Model
from mpomdp_envs.runtime.inputs import agent_index, observations_by_agent
from mpomdp_envs.validation import check_bool
from mpomdp_envs.views.episode import RENDER_MODES, Episode

ByAgent = dict[str, Any]


class ParallelView(Episode, ParallelEnv):
    """Every agent receives the team reward, and stays in `agents` until the episode ends.

    With `local_rewards`, each reward term is instead split evenly among the agents near it, and
    the team reward moves to `infos[agent]["team_reward"]`.
    """

    def __init__(
        self, model: Model, render_mode: str | None = None, local_rewards: bool = False
    ) -> None:
        super().__init__(model, render_mode)
        self.local_rewards = check_bool("local_rewards", local_rewards)
        if local_rewards and not model.reward_terms:
            raise ValueError(f"local_rewards needs reward terms, and {model.name} declares none")
        self.metadata = {
            "name": model.name,
            "render_modes": list(RENDER_MODES),
            "render_fps": 4,
            "is_parallelizable": True,
        }
        self.possible_agents = list(model.agents)
        self.agents: list[str] = []
        self._spaces: dict[tuple[str, int], spaces.Space[Any]] = {}

    def observation_space(self, agent: str) -> spaces.Space[Any]:
        key = ("observation", agent_index(self.model, agent))
        if key not in self._spaces:
            self._spaces[key] = spaces.MultiDiscrete(np.array(self.model.observation_sizes[key[1]]))
        return self._spaces[key]

    def action_space(self, agent: str) -> spaces.Space[Any]:
        key = ("action", agent_index(self.model, agent))
        if key not in self._spaces:
            self._spaces[key] = spaces.Discrete(self.model.n_actions[key[1]])
        return self._spaces[key]

    def reset(
        self, seed: int | None = None, options: Mapping[str, Any] | None = None
    ) -> tuple[ByAgent, ByAgent]:
        observations = self._begin(seed, options)
        self.agents = list(self.model.agents)
        return observations_by_agent(self.model, observations), self._infos(observations, 0.0)

    def step(self, actions: Any) -> tuple[ByAgent, ByAgent, ByAgent, ByAgent, ByAgent]:
        steps, truncated = self._advance(actions, terms=self.local_rewards)
        agents, reward = self.model.agents, float(steps.rewards[0])
        if self._ended:
            self.agents = []
        return (
            observations_by_agent(self.model, steps.observations[0]),
            self._shares(steps.terms[0]) if self.local_rewards else dict.fromkeys(agents, reward),
            dict.fromkeys(agents, bool(steps.terminated[0])),
            dict.fromkeys(agents, truncated),
            self._infos(steps.observations[0], reward),
        )

    def _shares(self, terms: Floats) -> dict[str, float]:
        shares = [0.0] * self.model.n_agents
        for value, near in zip(terms.tolist(), self.model.reward_terms, strict=True):
            for agent in near:
                shares[agent] += value / len(near)
        return dict(zip(self.model.agents, shares, strict=True))

    def _infos(self, observations: IntMatrix, reward: float) -> ByAgent:
        shared = {"team_reward": reward} if self.local_rewards else {}
        infos: ByAgent = {agent: dict(shared) for agent in self.model.agents}
        if self.model.mask is not None:
            masks = self._runtime.masks(observations[None])[0].astype(np.int8)
            for info, mask, count in zip(infos.values(), masks, self.model.n_actions, strict=True):
                info["action_mask"] = mask[:count]
        return infos
