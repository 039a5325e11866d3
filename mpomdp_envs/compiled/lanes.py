"""Loops that take 16 indices in each turn, in the processor's vector registers.

    wear = lanes.coins(rng, params.wear_chance)
    for part in lanes.over(len(state)):
        strained = lanes.get(state, part - 1, 0) > 0
        next_state[part] = state[part] + wear.flip(2 * actions[part] + strained)

The loop means what the plain definitions here say, provided that no index reads what another
writes. Compiled, a value that depends on the index is sixteen 32-bit integers. It can be:

- read from `Ints`, at the index plus or minus a number;
- written there, or to `Floats`, or to a column of an `IntMatrix`;
- used in `+ - * & | ^ << >>`, comparisons, `min`, `max`, the functions here, and other kernels.

It cannot decide an `if`: use `where`. Whatever does not depend on the index happens once a turn, so
the loop must draw only by `coins`, and add up only by `total`. All processors agree on results.

The other functions also work in an ordinary loop, which is quicker for under eight indices.
"""

from typing import Any, NamedTuple

from mpomdp_envs.compiled.rng import Rng
from mpomdp_envs.compiled.structs import Floats, Ints

__all__ = ["coins", "get", "over", "total", "where"]


def over(count: int) -> range:
    """The indices from 0 to `count - 1`."""
    return range(count)


def get(row: Ints, index: int, outside: int) -> int:
    """`row[index]`, or `outside` past either end."""
    return int(row[index]) if 0 <= index < len(row) else outside


def where(condition: Any, chosen: int, otherwise: int) -> int:
    """`chosen if condition else otherwise`."""
    return chosen if condition else otherwise


def total(value: int) -> int:
    """The sum over a turn's indices, as an ordinary number: `cost += lanes.total(level)`."""
    return value


class Coins(NamedTuple):
    rng: Rng
    chances: Floats

    def flip(self, case: int) -> bool:
        """True with the chance `chances[case]`."""
        return bool(self.rng.random() < self.chances[case])


def coins(rng: Rng, chances: Floats) -> Coins:
    """Make them before the loop, and `flip(case)` in it, which draws for each index.

    With up to 16 chances, planners make a turn's draws at once, and meet each chance to within
    one in a billion. Environments draw one by one, with `rng.random()`.
    """
    return Coins(rng, chances)
