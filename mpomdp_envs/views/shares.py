"""Local rewards: each reward term, split evenly among the agents near it."""

import numpy as np

from mpomdp_envs.compiled import FloatMatrix, IntMatrix
from mpomdp_envs.compiled.functions import compiled
from mpomdp_envs.model import Model


@compiled
def _add_shares(claims: IntMatrix, terms: FloatMatrix, rewards: FloatMatrix) -> None:
    for row in range(len(terms)):
        for claim in range(len(claims)):
            agent, term, claimants = claims[claim, 0], claims[claim, 1], claims[claim, 2]
            rewards[row, agent] += terms[row, term] / claimants


class Shares:
    def __init__(self, model: Model) -> None:
        if not model.reward_terms:
            raise ValueError(f"local_rewards needs reward terms, and {model.name} declares none")
        terms = enumerate(model.reward_terms)
        claims = [(agent, term, len(near)) for term, near in terms for agent in near]
        self._claims, self._n_agents = np.array(claims, np.int32), model.n_agents

    def __call__(self, terms: FloatMatrix) -> FloatMatrix:
        """[row, agent], from [row, term]."""
        rewards = np.zeros((len(terms), self._n_agents))
        _add_shares(self._claims, terms, rewards)
        return rewards
