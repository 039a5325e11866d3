"""Calling one of several library functions, of which only the chosen one is ever compiled."""

import functools
from typing import Any, get_type_hints

from numba import types

from mpomdp_envs.compiled.functions import caller, compiled
from mpomdp_envs.compiled.structs import Struct, numba_type_of

_call = caller(types.none)


class Link(Struct):
    """To a `compiled` function that returns nothing, or to none. A copy finds the address anew."""

    address: int

    def __init__(self, function: Any = None) -> None:
        super().__init__(address=function.address(_signature(function)) if function else 0)
        self._function = function

    def __reduce__(self) -> tuple[Any, ...]:
        return Link, (self._function,)


@functools.cache
def _signature(function: Any) -> Any:
    hints = get_type_hints(function.function, include_extras=True)
    return types.none(*(numba_type_of(hint) for name, hint in hints.items() if name != "return"))


@compiled
def follow(link: Link, arguments: tuple[Any, ...]) -> None:
    """Call its function, if it has one. The arguments must have exactly their annotated types."""
    if link.address:
        _call(link.address, arguments)
