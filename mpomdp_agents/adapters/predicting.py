"""One policy for each environment of a vector environment: the `state` of `Policy.predict`."""

import functools
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from mpomdp_envs.compiled.rng import seeded_rng
from mpomdp_envs.compiled.structs import Bools, IntCube

if TYPE_CHECKING:
    from mpomdp_agents.policies.base import Policy

_SAMPLED_STARTS = 128


def read_flags(name: str, flags: Any, count: int) -> Bools:
    array = np.asarray(False if flags is None else flags)
    if array.shape not in ((), (count,)) or not np.isin(array, (0, 1)).all():
        raise ValueError(
            f"{name} needs a flag for each of {count} environments, not {flags!r:.200}"
        )
    return np.broadcast_to(array.astype(np.bool_), count)


class Batch:
    """`batch[i]` is the policy of environment i, with its own belief and random stream."""

    def __init__(self, members: Sequence["Policy"]) -> None:
        if not members:
            raise ValueError("the batch of observations is empty")
        self._members = tuple(members)
        self._runtime = members[0].model.bind()
        # Whether each was just told that an episode starts, at an observation unlike a first one.
        self._began_oddly = np.zeros(len(members), np.bool_)

    def __len__(self) -> int:
        return len(self._members)

    def __getitem__(self, index: int) -> "Policy":
        return self._members[index]

    def act(self, observations: IntCube, starts: Bools, ends: Bools) -> NDArray[np.int64]:
        if len(observations) != len(self):
            raise ValueError(
                f"state is for {len(self)} environments, but there are {len(observations)} "
                "observations: start again with state=None"
            )
        first = self._look_first(observations)
        if (self._began_oddly & first & ~starts & ~ends).any():
            warnings.warn(
                "episode_start seems to mark the last observation of an episode, not the first. "
                "With a Gymnasium vector environment, pass episode_end=terminated | truncated",
                stacklevel=3,
            )
        self._began_oddly = starts & ~ends & ~first
        actions = np.empty((len(self), self._runtime.model.n_agents), np.int64)
        for index, member in enumerate(self._members):
            if starts[index] or ends[index]:
                member.reset()
            if not ends[index] and member._steps != member.max_cycles:
                actions[index] = member._act(observations[index], None)
                continue
            # This observation is an episode's last, and the environment ignores the answer.
            actions[index] = self._runtime.masks(observations[index : index + 1])[0].argmax(axis=1)
            if not ends[index]:
                member._steps += 1  # Only a flag may start the next episode: `_act` says so.
        return actions

    def warn_unless_first(self, observations: IntCube) -> None:
        if not self._look_first(observations).all():
            warnings.warn(
                "state=None starts a new episode, but this observation seems to be from the middle "
                "of one: pass back the state that predict() returned",
                stacklevel=3,
            )

    def _look_first(self, observations: IntCube) -> Bools:
        """A guess, fit only for warnings: an episode may be started from any state."""
        example, constant = self._first_observations
        return np.asarray((observations[:, constant] == example[constant]).all(axis=1))

    @functools.cached_property
    def _first_observations(self) -> tuple[Any, Any]:
        """What one reset shows, and which of its entries are the same for every start."""
        rng = seeded_rng(np.random.default_rng(0))
        seen = self._runtime.observe_starts(self._runtime.sample_starts(_SAMPLED_STARTS, rng))
        self._runtime.retain(())
        return seen[0].copy(), (seen == seen[0]).all(axis=0)
