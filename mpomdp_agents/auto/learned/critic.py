"""What a moment is worth, and so how much better than expected each step went.

The critic reads the true state as well as the memory. The state makes its estimates less noisy,
and the memory lets it value what the team knows (Baisero and Amato, 2022). It is used only in
training.
"""

import numpy as np

from mpomdp_agents.auto.learned.coding import Code
from mpomdp_agents.auto.learned.heads import Head
from mpomdp_agents.auto.learned.layers import Matrix
from mpomdp_envs.compiled import Floats, Struct

_AVERAGING = 0.02  # the weight of a window in the running means
_TINY = 1e-150


class Appraiser(Struct):
    """A trained critic, for a search to end its simulations with."""

    code: Code  # of a state's row
    hidden: Matrix
    output: Floats
    mean_reward: float
    discount: float


class Critic:
    """For each stream, a value is the mean reward over the steps left, plus a scaled output.

    Output 0 is for the team's stream, which the units estimate together, and output 1 for the
    unit's own. Rescaling leaves the values as they were (van Hasselt and others, 2016).
    """

    def __init__(self, head: Head, n_units: int, max_cycles: int) -> None:
        self.head, self._n_units, self._max_cycles = head, n_units, max_cycles
        self._mean_reward: np.ndarray | float = 0.0
        self._scales, self._windows = np.zeros(2), 0
        self._discount = 0.0

    def shared_arrays(self) -> list[np.ndarray]:
        return [*self.head.weights(), self._scales, np.asarray(self._mean_reward)]

    def appraiser(self, code: Code) -> Appraiser:
        """As it is now, with all streams added up."""
        has_own = np.size(self._mean_reward) > 1
        output = self.head.output.weights @ (self._scales * [1 / self._n_units, has_own])
        return Appraiser(
            code=code,
            hidden=self.head.hidden.weights.copy(),
            output=output,
            mean_reward=np.sum(self._mean_reward),
            discount=self._discount,
        )

    def advantages(
        self,
        inputs: Matrix,
        rewards: np.ndarray,
        steps: np.ndarray,
        goes_on: np.ndarray,
        discount: float,
        trace: float,
    ) -> tuple[np.ndarray, Matrix]:
        """Generalised advantages (Schulman and others, 2016), and the gradient of the outputs.

        Like the `rewards`, they are [step, episode, stream]. `steps` has one more row.
        """
        self._windows, self._discount = self._windows + 1, discount
        share = max(1 / self._windows, _AVERAGING)
        self._mean_reward += share * (rewards.mean(axis=(0, 1)) - self._mean_reward)
        ahead = (1 - discount ** (self._max_cycles - steps)) / (1 - discount)
        if self._windows == 1:
            self._scales[:] = (rewards.std() or abs(rewards.mean()) or 1) * ahead.max() ** 0.5
        outputs = self.head.forward(inputs).reshape(*steps.shape, self._n_units, 2) * self._scales
        has_own = rewards.shape[2] > 1
        learned = outputs[..., 0].mean(axis=2, keepdims=True)
        learned = np.dstack([learned, outputs[..., 1]]) if has_own else learned
        values = learned + ahead[..., None] * self._mean_reward
        onward = discount * goes_on[..., None]
        advantages = rewards + onward * values[1:] - values[:-1]
        for step in range(len(rewards) - 2, -1, -1):
            advantages[step] += trace * onward[step] * advantages[step + 1]

        d_outputs = np.zeros(outputs[:-1].shape, np.float32)
        targets, before = learned[:-1] + advantages, self._scales.copy()
        for output, streams in enumerate([slice(1), slice(1, None)][: 1 + has_own]):
            square = (1 - share) * before[output] ** 2 + share * np.mean(targets[..., streams] ** 2)
            self._scales[output] = max(square**0.5, before[output] / 2, _TINY)
            d_outputs[..., output] = -advantages[..., streams] / self._scales[output]
        self.head.output.weights *= (before / self._scales).astype(np.float32)
        return advantages, d_outputs.reshape(-1, 2)
