"""A file's T, O and R entries."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from mpomdp_envs.compiled import Floats, Ints
from mpomdp_envs.formats.header import Header
from mpomdp_envs.formats.text import Statement, split_at_colons
from mpomdp_envs.formats.words import (
    ANY,
    MAX_CHANCE,
    Axis,
    check_chances,
    is_index,
    is_number,
    miscount,
    read_number,
    read_numbers,
)
from mpomdp_envs.tabular.cells import Cells
from mpomdp_envs.tabular.limits import FileError

SHORTHANDS = ("uniform", "identity", "reset")


class EntryReader:
    """Collects the entries of one table."""

    def __init__(self, letter: str, axes: Sequence[Axis], header: Header) -> None:
        self.cells = Cells([axis.count for axis in axes])
        self._letter, self._axes, self._header = letter, axes, header
        self._holds_chances = letter != "R"
        self._sign = 1.0 if self._holds_chances else header.reward_sign

    def read(self, statement: Statement) -> None:
        try:
            self._read(statement)
        except FileError:
            # A line with a mistyped keyword was taken for more of this entry.
            names = {name for axis in self._axes for part in axis.parts for name in part.names}
            for line, text in split_at_colons(
                statement.text.partition("\n")[2], statement.line + 1
            ):
                head, colon, _ = (part.strip() for part in text.partition(":"))
                if colon and head[:1].isalpha() and head not in names:
                    raise FileError(f"unknown keyword {head[:40]!r}", line) from None
            raise

    def _read(self, statement: Statement) -> None:
        line = statement.line
        fields, data = self._split(statement)
        chosen = [axis.select(field, line) for axis, field in zip(self._axes, fields, strict=False)]
        words = data.split(None, 1)
        if len(words) == 1 and words[0].lower() in SHORTHANDS:
            self._add_shorthand(chosen, words[0].lower(), line)
        elif len(words) == 1 and len(fields) == len(self._axes):
            value = read_number(words[0], line)
            if self._holds_chances and not 0 <= value <= MAX_CHANCE:
                raise FileError(f"{value:g} is not a probability", line)
            self._fill(chosen, self._sign * value, line)
        else:
            first_line = line + statement.text.count("\n") - data.count("\n")
            self._check_count(len(chosen), data, first_line, line)
            self._add_block(chosen, *read_numbers(data, first_line), line)

    def _split(self, statement: Statement) -> tuple[list[str], str]:
        """The fields that select positions, and the text of the values."""
        *fields, last = statement.text.split(":", len(self._axes) + 1)
        if len(fields) > len(self._axes):
            layout = " : ".join(axis.what for axis in self._axes)
            raise FileError(f"too many colons for '{self._letter}: {layout}'", statement.line)
        if len(fields) == len(self._axes):
            return fields, last
        if self._header.decentralised:
            head, newline, rest = last.partition("\n")
            if fields and not self._is_field(head.split(), rest, len(fields), statement.line):
                return fields, last
            return [*fields, head], newline + rest
        head, *others = last.split(None, 1) or [""]
        return [*fields, head], others[0] if others else ""

    def _is_field(self, words: list[str], rest: str, position: int, line: int) -> bool:
        """In `.dpomdp` a colon ends each field. Allow its absence only where that is clear."""
        if not words or words[0].lower() in SHORTHANDS:
            return False
        if is_number(words[0]) and not is_index(words[0]):
            return False
        n_parts = len(self._axes[position].parts)
        if rest.strip():
            return len(words) == 1 or not all(map(is_number, words))
        if len(words) in (1, 2, n_parts + 1) or not all(map(is_number, words)):
            raise FileError(
                "in .dpomdp a single value follows a colon, and a row starts on a new line", line
            )
        return False

    def _fill(self, chosen: list[Sequence[int]], value: float, line: int) -> None:
        self.cells.check_room(math.prod(map(len, chosen)), line)
        free = [(ANY,)] * (len(self._axes) - len(chosen))
        for indices in itertools.product(*chosen, *free):
            self.cells.add(indices, value, line)

    def _add_shorthand(self, chosen: list[Sequence[int]], word: str, line: int) -> None:
        shape = self.cells.shape[len(chosen) :]
        if word == "uniform" and self._holds_chances and shape:
            self._fill(chosen, 1 / shape[-1], line)
        elif word == "identity" and self._holds_chances and shape == (self.cells.shape[1],) * 2:
            diagonal = np.arange(shape[0])
            self._replace(chosen, (diagonal, diagonal), np.ones(shape[0]), line, line)
        elif word == "reset" and self._letter == "T" and len(shape) == 1:
            self._add_block(chosen, self._header.start, np.full(shape, line, np.int32), line)
        else:
            use = {
                "uniform": "a row or a matrix of probabilities",
                "identity": "a square matrix of probabilities",
                "reset": "a row of T",
            }
            raise FileError(f"'{word}' can only stand for {use[word]}", line)

    def _check_count(self, n_chosen: int, data: str, first_line: int, line: int) -> None:
        axes, shape = self._axes[n_chosen:], self.cells.shape[n_chosen:]
        found = miscount(data, first_line, math.prod(shape))
        if len(shape) > 2:
            raise FileError("an R entry needs at least an action and a state", line)
        if found is not None:
            sizes = " by ".join(f"{axis.count} {axis.what}s" for axis in axes)
            wanted = f"{math.prod(shape)} numbers ({sizes})" if axes else "one number"
            raise FileError(f"expected {wanted}, found {found}", line)

    def _add_block(
        self, chosen: list[Sequence[int]], values: Floats, lines: Ints, line: int
    ) -> None:
        if self._holds_chances:
            check_chances(values, lines)
        given = np.flatnonzero(values)
        indices = np.unravel_index(given, self.cells.shape[len(chosen) :])
        self._replace(chosen, indices, self._sign * values[given], lines[given], line)

    def _replace(
        self,
        chosen: list[Sequence[int]],
        indices: Sequence[np.ndarray],
        values: Floats,
        lines: Ints | int,
        line: int,
    ) -> None:
        """Clear the chosen rows or matrices, then set the values that are not zero."""
        self.cells.check_room(math.prod(map(len, chosen)) * (len(values) + 1), line)
        self._fill(chosen, 0.0, line)
        for leading in itertools.product(*chosen):
            self.cells.extend([*leading, *indices], values, lines)
