"""Runs a model's kernels as plain Python, where they can be handed any generator."""

import types
from typing import Any

import numpy as np
from numba.extending import is_jitted

from mpomdp_envs.compiled import Struct
from mpomdp_envs.compiled.functions import Compiled


class PlainArray(np.ndarray):
    """Its items are Python numbers, which add as in compiled code. NumPy's True + True is True."""

    def __getitem__(self, index: Any) -> Any:
        item = np.ndarray.__getitem__(self, index)
        return item.item() if isinstance(item, np.generic) else item


def plain_array(values: Any, dtype: Any = np.int32) -> PlainArray:
    return np.array(values, dtype).view(PlainArray)


def plain_struct(struct: Struct) -> types.SimpleNamespace:
    fields = {name: getattr(struct, name) for name in struct._kinds}
    for name, value in fields.items():
        if isinstance(value, Struct):
            fields[name] = plain_struct(value)
        elif isinstance(value, np.ndarray):
            fields[name] = value.view(PlainArray)
    return types.SimpleNamespace(**fields)


def interpreted(kernel: Any, done: dict[Any, Any] | None = None) -> Any:
    """The Python function behind a kernel, calling the Python functions behind its helpers."""
    done = {} if done is None else done
    if kernel in done:
        return done[kernel]
    source = kernel.function if isinstance(kernel, Compiled) else kernel.py_func
    scope = dict(source.__globals__)
    cells = tuple(types.CellType(cell.cell_contents) for cell in source.__closure__ or ())
    done[kernel] = types.FunctionType(source.__code__, scope, None, source.__defaults__, cells)

    def convert(value: Any) -> Any:
        if _is_compiled(value):
            return interpreted(value, done)
        if isinstance(value, types.ModuleType):
            helpers = [name for name in names if _is_compiled(vars(value).get(name))]
            converted = {name: convert(vars(value)[name]) for name in helpers}
            return types.SimpleNamespace(**vars(value) | converted) if helpers else value
        return value.view(PlainArray) if isinstance(value, np.ndarray) else value

    names = source.__code__.co_names
    scope |= {name: convert(scope[name]) for name in names if name in scope}
    for cell in cells:
        cell.cell_contents = convert(cell.cell_contents)
    return done[kernel]


def _is_compiled(value: Any) -> bool:
    return isinstance(value, Compiled) or is_jitted(value)
