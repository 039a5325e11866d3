"""The words of a model file: numbers, names, indices and wildcards."""

import array
import itertools
import math
import re
from collections.abc import Sequence

import numpy as np

from mpomdp_envs.compiled import Floats, Ints
from mpomdp_envs.formats.text import count_words, filled_lines
from mpomdp_envs.runtime.calls import MAX_REWARD
from mpomdp_envs.tabular.cells import ANY
from mpomdp_envs.tabular.limits import MAX_FILE_AGENTS, FileError, check_size
from mpomdp_envs.validation import check_choice

MAX_CHANCE = 1 + 1e-6  # A program that sums probabilities can print a little over 1.

_NUMBER = re.compile(r"[+-]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?")
_NAME = re.compile(r"\w[\w\-.+']*")
_NAMES_IN_ERRORS = 20
_SHORT = 10**6  # characters


def is_number(word: str) -> bool:
    return _NUMBER.fullmatch(word) is not None


def is_index(word: str) -> bool:
    return word.isascii() and word.isdigit() and len(word) < 100


def read_number(word: str, line: int) -> float:
    if not is_number(word):
        hint = "; use a decimal point, and spaces between numbers" if "," in word else ""
        raise FileError(f"expected a number, not {word[:40]!r}{hint}", line)
    if abs(value := float(word)) > MAX_REWARD:
        raise FileError(f"the number {word[:40]} is too large: the limit is {MAX_REWARD:g}", line)
    return value


def read_numbers(text: str, first_line: int) -> tuple[Floats, Ints]:
    """The numbers in `text`, and the line of each."""
    numbers, lines = array.array("d"), array.array("i")
    for line, row in filled_lines(text, first_line):
        words = row.split()
        numbers.extend([read_number(word, line) for word in words])
        lines.extend([line] * len(words))
    return np.array(numbers, np.float64), np.array(lines, np.int32)


def miscount(text: str, first_line: int, expected: int) -> int | None:
    """How many words there are, unless as many as expected. Commas and such are named first."""
    found = count_words(text)
    if found == expected:
        return None
    if len(text) < _SHORT:
        read_numbers(text, first_line)
    return found


def check_chances(values: Floats, lines: Ints) -> None:
    for wrong in np.flatnonzero((values < 0) | (values > MAX_CHANCE))[:1]:
        raise FileError(f"{values[wrong]:g} is not a probability", int(lines[wrong]))


class Names:
    """The states, or one agent's actions or observations. `names` is empty if only counted."""

    def __init__(self, what: str, count: int, names: Sequence[str] = ()) -> None:
        self.what, self.count, self.names = what, count, tuple(names)
        self._indices = {name: index for index, name in enumerate(names)}
        self._folded: dict[str, int | None] = {}
        for name, index in self._indices.items():
            self._folded[name.casefold()] = None if name.casefold() in self._folded else index

    @classmethod
    def declared(cls, what: str, text: str, limit: int, line: int) -> "Names":
        """From a declaration, which is a count or a list of names."""
        check_size(f"{what}s", count_words(text), limit, line)
        words = text.split()
        if len(words) == 1 and is_index(words[0]):
            count, words = int(words[0]), []
        else:
            count = len(words)
        if count == 0:
            raise FileError(f"there must be at least one {what}", line)
        check_size(f"{what}s", count, limit, line)
        seen = set()
        for index, word in enumerate(words):
            if word != str(index) and (is_number(word) or not _NAME.fullmatch(word)):
                raise FileError(
                    f"{word[:40]!r} is neither a count of {what}s nor a name: names are letters, "
                    "digits, '-' and '_', separated by spaces, and are not numbers",
                    line,
                )
            if word in seen:
                raise FileError(f"the {what} {word!r} is declared twice", line)
            seen.add(word)
        return cls(what, count, words)

    def label(self, index: int) -> str:
        return self.names[index] if self.names else str(index)

    def index(self, word: str, line: int) -> int:
        if word == "*":
            return ANY
        if is_index(word):
            if int(word) >= self.count:
                raise FileError(
                    f"{self.what} {word} is out of range: indices go from 0 to {self.count - 1}",
                    line,
                )
            return int(word)
        index = self._indices.get(word, self._folded.get(word.casefold()))
        if index is not None:
            return index
        if 0 < len(self.names) <= _NAMES_IN_ERRORS:
            try:
                check_choice(self.what, word[:40], self.names)
            except ValueError as error:
                raise FileError(str(error), line) from None
        raise FileError(f"unknown {self.what} {word[:40]!r}", line)


class Axis:
    """One position in an entry: a state, or a joint action or observation with a part per agent.

    Joint indices count with the last agent fastest.
    """

    def __init__(self, what: str, parts: Sequence[Names]) -> None:
        self.what, self.parts = what, tuple(parts)
        self.sizes = tuple(part.count for part in parts)
        self.count = math.prod(self.sizes)
        self._single: dict[str, Sequence[int]] = {}

    def label(self, index: int) -> str:
        labels = []
        for part in reversed(self.parts):
            index, own = divmod(index, part.count)
            labels.append(part.label(own))
        return " ".join(reversed(labels))

    def select(self, text: str, line: int) -> Sequence[int]:
        """The indices that `text` stands for, or just ANY if it stands for all."""
        chosen = self._single.get(text)
        if chosen is None:
            chosen = self._select(text.split(None, 2 * MAX_FILE_AGENTS), line)
            if len(chosen) == 1:
                self._single[text] = chosen
        return chosen

    def _select(self, words: list[str], line: int) -> Sequence[int]:
        if len(words) != len(self.parts):
            if len(words) == 1 and (words[0] == "*" or is_index(words[0])):
                return [Names(f"joint {self.what}", self.count).index(words[0], line)]
            wanted = f"one {self.what}"
            if len(self.parts) > 1:
                wanted += f" for each of the {len(self.parts)} agents"
            raise FileError(f"expected {wanted}, not {' '.join(words)[:60]!r}", line)
        own = [part.index(word, line) for part, word in zip(self.parts, words, strict=True)]
        if all(index == ANY for index in own):
            return [ANY]
        joint = [0]
        for index, size in zip(own, self.sizes, strict=True):
            choices = range(size) if index == ANY else (index,)
            joint = [before * size + choice for before, choice in itertools.product(joint, choices)]
        return joint
