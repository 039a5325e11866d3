"""Weighing a block filter's particles by an observation that may depend on several blocks.

Such an observation correlates the blocks that it does depend on. They become tied: from then on
they are resampled together, which keeps the filter exact. Ties that would join too many blocks are
dropped, as in the factored filter of Boyen and Koller (1998), so that the particles stay enough.
"""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from mpomdp_agents.beliefs.sampling import effective_size, resampled_rows
from mpomdp_envs.compiled import Floats, IntMatrix

MAX_TIED = 6  # blocks
_COLLAPSED = 0.1  # an effective share of the particles, below which they are moved apart again
_MAX_CANDIDATES = 8  # values that one such move chooses from
_TRACED_ROWS = 4

LogLikelihood = Callable[[IntMatrix], Floats]
_Blocks = NDArray[np.intp]


class TiedBlocks:
    """Blocks with the same label are tied."""

    def __init__(self, block_of: NDArray[np.intp]) -> None:
        self._block_of = block_of
        self.clear()

    def clear(self) -> None:
        self.labels = np.arange(self._block_of.max() + 1)

    @property
    def is_tied(self) -> NDArray[np.bool_]:
        """By block."""
        return np.asarray(np.bincount(self.labels)[self.labels] > 1)

    def weigh(
        self,
        states: IntMatrix,
        blocks: Sequence[int],
        log_likelihood: LogLikelihood,
        random: np.random.Generator,
    ) -> bool:
        """Resample, in place, those of `blocks` that matter. False if no particle is possible."""
        logs = log_likelihood(states)
        if logs.min() == logs.max():
            return bool(logs[0] > -np.inf)
        sources, relevant = resampled_rows(logs, len(states), random), np.array(blocks, np.intp)
        if len(relevant) > 1:
            relevant = self._relevant(relevant, states, sources, log_likelihood, random)
        labels = np.unique(self.labels[relevant])
        with_partners = np.flatnonzero(np.isin(self.labels, labels))
        # Only these entries are copied, or an update would grow with the square of the team.
        entries = self._entries_of(with_partners)
        prior = states[:, entries]
        states[:, entries] = prior[sources]
        if len(labels) > 1 and effective_size(logs) < _COLLAPSED * len(states):
            for label in random.permutation(labels):
                own = self.labels[self._block_of[entries]] == label
                _move(states, entries[own], prior[:, own], log_likelihood, random)
        self._tie(relevant, with_partners)
        return True

    def _entries_of(self, blocks: _Blocks) -> NDArray[np.intp]:
        is_listed = np.zeros(len(self.labels), np.bool_)
        is_listed[blocks] = True
        return np.flatnonzero(is_listed[self._block_of])

    def _relevant(
        self,
        blocks: _Blocks,
        states: IntMatrix,
        sources: NDArray[np.intp],
        log_likelihood: LogLikelihood,
        random: np.random.Generator,
    ) -> _Blocks:
        """Those that change a particle's likelihood when they are taken from another particle.

        A sensor may be able to read any block, but where it is now it reads only a few.
        """
        entries, others = self._entries_of(blocks), blocks
        prior, block_of = states[:, entries], self._block_of[entries]
        posterior, donors = prior[sources], random.permutation(prior)
        logs = _with_values(states, entries, posterior, log_likelihood)
        while len(others):
            mixed = np.where(np.isin(block_of, others), donors, posterior)
            changed = np.flatnonzero(_with_values(states, entries, mixed, log_likelihood) != logs)
            if len(changed) == 0:
                break
            # Swap the blocks one after another, and see at which the likelihood changes.
            turns = np.full(len(self.labels), len(others))
            turns[others] = np.arange(len(others))
            swapped = turns[block_of] < np.arange(len(others) + 1)[:, None]
            matters = np.zeros(len(others), np.bool_)
            for row in changed[:_TRACED_ROWS]:
                steps = np.tile(states[row], (len(swapped), 1))
                steps[:, entries] = np.where(swapped, donors[row], posterior[row])
                path = log_likelihood(steps)
                matters |= path[1:] != path[:-1]
            if not matters.any():  # The likelihood is not a function of its arguments.
                return blocks
            others = others[~matters]
        return np.setdiff1d(blocks, others) if len(others) < len(blocks) else blocks

    def _tie(self, observed: _Blocks, with_partners: _Blocks) -> None:
        for blocks in (with_partners, observed):
            if len(blocks) <= MAX_TIED:
                self.labels[blocks] = len(self.labels)
                self.labels = np.unique(self.labels, return_inverse=True)[1]
                return


def _with_values(
    states: IntMatrix, entries: NDArray[np.intp], values: IntMatrix, log_likelihood: LogLikelihood
) -> Floats:
    """The log-likelihoods that the states would have with these values."""
    held = states[:, entries]
    try:
        states[:, entries] = values
        return log_likelihood(states)
    finally:
        states[:, entries] = held


def _move(
    states: IntMatrix,
    entries: NDArray[np.intp],
    prior: IntMatrix,
    log_likelihood: LogLikelihood,
    random: np.random.Generator,
) -> None:
    """A Gibbs step on these entries (Gilks and Berzuini, 2001), which keeps the posterior.

    If they have many values, each particle chooses between its own and a few draws from the prior.
    """
    values, counts = np.unique(prior, axis=0, return_counts=True)
    candidates, offsets = list(values), np.log(counts)
    if len(values) > _MAX_CANDIDATES:
        draws = random.integers(len(prior), size=(_MAX_CANDIDATES - 1, len(prior)))
        candidates, offsets = [states[:, entries], *prior[draws]], np.zeros(_MAX_CANDIDATES)
    best, highest = states[:, entries], np.full(len(states), -np.inf)
    for candidate, offset in zip(candidates, offsets, strict=True):
        scores = _with_values(states, entries, candidate, log_likelihood) + offset
        scores += random.gumbel(size=len(states))
        best = np.where((scores > highest)[:, None], candidate, best)
        highest = np.maximum(scores, highest)
    states[:, entries] = best
