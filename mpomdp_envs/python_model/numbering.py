"""Small sizes for a Python model that declares state blocks, but not its entries' sizes."""

import array
import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mpomdp_envs.python_model.entries import StateEntries
from mpomdp_envs.python_model.runtime import AdaptedModel

_LARGEST_COUNT = 4096  # Whole numbers below this stand for themselves.
_ROOMY_BLOCK = 2**20  # codes


class Numbering(NamedTuple):
    """For each entry, the values met so far by their numbers, and the room for them."""

    values: list[list[Any]]
    sizes: list[int]

    @classmethod
    def of(cls, model: AdaptedModel, states: Sequence[Any], steps: int) -> "Numbering":
        """From sampled states. Where a block can afford it, there is room to count `steps`."""
        assert model.state_blocks is not None
        seen = [sorted(set(column), key=repr) for column in zip(*states, strict=True)]
        counts = [all(value in range(_LARGEST_COUNT) for value in own) for own in seen]
        used = [
            int(max(own)) + 1 if count else len(own)
            for own, count in zip(seen, counts, strict=True)
        ]
        tight, block_of = 2 * np.array(used) + 4, np.asarray(model.state_blocks.block_of)
        fits = np.bincount(block_of, np.log(tight + steps)) <= np.log(_ROOMY_BLOCK)
        sizes = np.where(fits[block_of], tight + steps, tight).tolist()
        for entry in np.flatnonzero(counts):  # Keep the types that were seen, such as bool.
            kept = {int(value): value for value in seen[entry]}
            seen[entry] = [kept.get(number, number) for number in range(sizes[entry])]
        return cls(seen, sizes)

    def apply(self, model: AdaptedModel) -> AdaptedModel:
        """The same rules. Values that they meet later are added to this numbering."""
        assert model.entries is not None
        entries = _NumberedEntries(model.entries, self)
        return dataclasses.replace(model, entries=entries, state_sizes=self.sizes)


class _NumberedEntries(StateEntries):
    def __init__(self, plain: StateEntries, numbering: Numbering) -> None:
        vars(self).update(vars(plain))
        self.sizes, self._known = numbering.sizes, numbering.values
        self._numbers = [{value: at for at, value in enumerate(own)} for own in numbering.values]

    def read(self, row: memoryview) -> Any:
        values = list(map(list.__getitem__, self._known, row.tolist()))
        return self._build(values) if self._dtype is None else np.array(values, self._dtype)

    def _row_of(self, state: Any) -> "array.array[int]":
        values = state.tolist() if isinstance(state, np.ndarray) else state
        try:
            if len(values) == len(self.sizes):
                return array.array("i", map(dict.__getitem__, self._numbers, values))
        except (KeyError, TypeError):
            pass
        super()._row_of(state)  # It words the errors.
        for entry, value in enumerate(values):
            if value not in self._numbers[entry]:
                if len(self._known[entry]) == self.sizes[entry]:
                    raise self._wrong(
                        state,
                        f"gives entry {entry} too many values: declare state_sizes",
                    )
                self._numbers[entry][value] = len(self._known[entry])
                self._known[entry].append(value)
        return self._row_of(state)
