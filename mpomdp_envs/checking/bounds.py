"""A model recompiled so that a bad index raises an error instead of touching other memory."""

import dataclasses
import types
from collections.abc import Iterator
from typing import Any

from numba.extending import is_jitted

from mpomdp_envs.compiled.functions import Compiled
from mpomdp_envs.model import Model
from mpomdp_envs.python_model.runtime import AdaptedModel

_CHECKED: dict[Any, Compiled] = {}


def with_bounds_checks(model: Model) -> Model:
    if isinstance(model, AdaptedModel):  # Python checks its own bounds.
        return model
    guide = model.guide and dataclasses.replace(model.guide, **_checked_fields(model.guide))
    return dataclasses.replace(model, guide=guide, **_checked_fields(model))


def _checked_fields(owner: Any) -> dict[str, Any]:
    values = {field.name: getattr(owner, field.name) for field in dataclasses.fields(owner)}
    return {name: _checked(value) for name, value in values.items() if isinstance(value, Compiled)}


def _checked(value: Any) -> Any:
    """A copy of a compiled function that calls copies of its helpers. Other values stay."""
    if isinstance(value, Compiled):
        function, options = value.function, value._options
    elif is_jitted(value):
        function, options = value.py_func, {}
    else:
        return value
    if value in _CHECKED:
        return _CHECKED[value]
    namespace, closure = dict(function.__globals__), function.__closure__ or ()
    cells = tuple(types.CellType() for _ in closure)
    twin = types.FunctionType(function.__code__, namespace, None, function.__defaults__, cells)
    # Under its own name, so that the disk cache keeps it apart from the original.
    twin.__name__ = twin.__qualname__ = f"{function.__name__}_checked"
    # Recorded before its helpers are copied, in case it is one of them.
    _CHECKED[value] = Compiled(twin, {**options, "boundscheck": True})
    names = set(_names_in(function.__code__))
    for name in names & namespace.keys():
        namespace[name] = _checked_member(namespace[name], names)
    for cell, original in zip(cells, closure, strict=True):
        cell.cell_contents = _checked_member(original.cell_contents, names)
    return _CHECKED[value]


def _checked_member(value: Any, names: set[str]) -> Any:
    """Helpers may also be reached as attributes of a module."""
    if not isinstance(value, types.ModuleType):
        return _checked(value)
    members = {name: vars(value)[name] for name in names & vars(value).keys()}
    copies = {name: _checked(member) for name, member in members.items()}
    if all(copies[name] is member for name, member in members.items()):
        return value
    module = types.ModuleType(value.__name__)
    vars(module).update({**vars(value), **copies})
    return module


def _names_in(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names_in(constant)
