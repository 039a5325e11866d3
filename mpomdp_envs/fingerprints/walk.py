"""A walk over everything that a value reaches."""

import contextlib
import copyreg
import enum
import functools
import hashlib
import importlib
import importlib.util
import io
import itertools
import sys
import threading
import types
import uuid
import weakref
from collections.abc import Iterator
from typing import Any

import numba
import numpy as np
from gymnasium import spaces

from mpomdp_envs.fingerprints.bytecode import summarise
from mpomdp_envs.fingerprints.origins import release_of

_ATOMS = {type(None), bool, int, float, complex, str, bytes, range, type(...)}
_SEQUENCES = {list, tuple}
# They hold nothing that decides what code computes.
_INERT = (
    io.TextIOWrapper,
    type(threading.Lock()),
    type(threading.RLock()),
    types.GetSetDescriptorType,
    types.MemberDescriptorType,
)
_MISSING = "<missing>"


class Walk:
    """Reduces each value to its parts, and those to a digest."""

    def __init__(self) -> None:
        # By id. Holding the value keeps its id from being reused.
        self._seen: dict[int, tuple[str, Any]] = {}
        self._depth = 0

    def fingerprint(self, value: Any) -> str:
        try:
            return _hash(self._digest(value))
        except Exception:  # Users' objects can raise anything. This digest matches no other.
            return uuid.uuid4().hex

    def _digest(self, value: Any) -> str:
        if type(value) in _ATOMS:
            return repr(value)
        if id(value) not in self._seen:
            self._seen[id(value)] = f"<cycle to {self._depth}>", value
            self._depth += 1
            plain = type(value) in _SEQUENCES and _is_plain(value)
            text = repr(value) if plain else ",".join(map(self._digest, self._parts(value)))
            self._depth -= 1
            self._seen[id(value)] = _hash(text), value
        return self._seen[id(value)][0]

    def _parts(self, value: Any) -> tuple[Any, ...]:
        kind = type(value)
        if kind in _SEQUENCES:
            return kind.__name__, *value
        if kind is dict or kind is types.MappingProxyType:
            return "dict", list(value), list(value.values())
        if isinstance(value, set | frozenset):
            return kind, *sorted(self._branch()._digest(member) for member in value)
        if kind is types.FunctionType:
            return _function_parts(value)
        if isinstance(value, type):
            return _class_parts(value)
        if isinstance(value, types.ModuleType):
            return _module_parts(value)
        return _wrapper_parts(value) or _data_parts(value) or _instance_parts(value)

    def _branch(self) -> "Walk":
        """For a set's member, whose digest must not depend on those that came before it."""
        branch = Walk()
        branch._seen, branch._depth = dict(self._seen), self._depth
        return branch


def _hash(text: str) -> str:
    return hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()[:32]


def _is_plain(values: Any) -> bool:
    """Whether it is a row or a table of atoms, whose `repr` says everything far sooner."""
    kinds = set(map(type, values))
    if kinds <= _SEQUENCES:
        kinds = set(map(type, itertools.chain.from_iterable(values)))
    return kinds <= _ATOMS


def _function_parts(function: types.FunctionType) -> tuple[Any, ...]:
    code, module = function.__code__, function.__globals__.get("__name__")
    captured = [_content(cell) for cell in function.__closure__ or ()]
    release = release_of(module)
    if release is not None and not code.co_filename.startswith("<string"):
        named = "function", module, release, function.__qualname__, summarise(code).digest
        made_at_run_time = "<locals>" in code.co_qualname
        return (*named, captured, function.__defaults__) if made_at_run_time else named
    summary = summarise(code)
    return (
        summary.digest,
        function.__defaults__,
        function.__kwdefaults__,
        _attributes(function),
        captured,
        [_resolve(function.__globals__, names) for names in summary.reads],
        [list(_imported(function, *statement)) for statement in summary.imports],
    )


def _content(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:
        return _MISSING


def _resolve(scope: dict[str, Any], names: tuple[str, ...]) -> Any:
    """A global, or the attribute taken of it if it is a user's module."""
    if names[0] in ("__name__", "__file__"):
        return _MISSING
    value = scope.get(names[0], _MISSING)
    for name in names[1:]:
        if not isinstance(value, types.ModuleType) or release_of(value.__name__) is not None:
            break
        value = getattr(value, name, _MISSING)
    return value


def _imported(function: Any, name: str, level: int, taken: tuple[str, ...]) -> Iterator[Any]:
    """What an import inside a function gives. Only a user's own modules are imported for it."""
    with contextlib.suppress(ImportError):
        name = importlib.util.resolve_name(
            "." * level + name, function.__globals__.get("__package__")
        )
        release = release_of(name)
        if release is not None:
            yield release
        elif taken:
            module = __import__(name, fromlist=taken)
            yield from (getattr(module, each, _MISSING) for each in taken)
        else:
            yield importlib.import_module(name)


def _attributes(owner: Any) -> list[tuple[str, Any]]:
    """Without those that Python keeps for itself, such as its location."""
    return [
        (name, value)
        for name, value in sorted(vars(owner).items())
        if name != "_abc_impl" and (not name.startswith("__") or _is_method(value))
    ]


def _is_method(value: Any) -> bool:
    return isinstance(value, types.FunctionType | staticmethod | classmethod | property)


def _class_parts(cls: type) -> tuple[Any, ...]:
    release = release_of(cls.__module__)
    # `type` and `make_dataclass` can give a user's class the module of a library.
    home = sys.modules.get(cls.__module__)
    built_in = not cls.__flags__ & 1 << 9
    if release is not None and (built_in or getattr(home, cls.__name__, None) is cls):
        return "class", cls.__module__, release, cls.__qualname__
    return "class", cls.__name__, cls.__bases__, _attributes(cls)


def _module_parts(module: types.ModuleType) -> tuple[Any, ...]:
    release = release_of(module.__name__)
    if release is not None:
        return "module", module.__name__, release
    file = str(getattr(module, "__file__", ""))
    if file.endswith((".so", ".pyd")):
        with open(file, "rb") as binary:
            return "extension", hashlib.file_digest(binary, "sha256").hexdigest()
    return "module", _attributes(module)


def _wrapper_parts(value: Any) -> tuple[Any, ...] | None:
    if isinstance(value, types.MethodType):
        return "method", value.__func__, value.__self__
    if isinstance(value, property):
        return "property", value.fget, value.fset
    if isinstance(value, functools.cached_property):
        return "cached", value.func
    if isinstance(value, weakref.ref):
        return "reference", value()
    if isinstance(value, numba.core.dispatcher.Dispatcher):
        return "jit", value.py_func, value.targetoptions, value.locals
    if type(value).__module__ == "mpomdp_envs.compiled.functions":
        return "kernel", value.function, value._options
    if isinstance(value, staticmethod | classmethod | functools._lru_cache_wrapper):
        return type(value), value.__wrapped__
    return None


def _data_parts(value: Any) -> tuple[Any, ...] | None:
    if type(value) is np.ndarray or isinstance(value, np.generic | np.memmap):
        if value.dtype.hasobject:
            return "objects", value.tolist()
        content = hashlib.sha256(np.ascontiguousarray(value).reshape(-1).view(np.uint8).data)
        return type(value).__name__, str(value.dtype.descr), repr(value.shape), content.hexdigest()
    if isinstance(value, enum.Enum):
        return type(value), value.name, value.value
    if isinstance(value, numba.types.Type):
        return "numba type", str(value)
    if isinstance(value, np.random.Generator):  # How far it has run is not part of the code.
        return "generator", type(value.bit_generator), value.bit_generator.seed_seq
    if isinstance(value, _INERT):
        return (type(value).__name__,)
    if hasattr(type(value), "__torch_function__"):
        return "tensor", value.detach().cpu().numpy()  # Its pickle holds an address.
    return None


def _instance_parts(value: Any) -> tuple[Any, ...]:
    kind = type(value)
    reducer: Any = copyreg.dispatch_table.get(kind)
    reduced = reducer(value) if reducer else value.__reduce_ex__(4)
    if isinstance(reduced, str):  # Pickled by name.
        module = getattr(value, "__module__", None) or kind.__module__
        inner = sys.modules.get(module)
        return kind, reduced, getattr(value, "__wrapped__", inner)
    build, arguments, state, items, pairs = (*reduced, None, None, None)[:5]
    if type(state) is dict and all(type(name) is str for name in state):
        state = [pair for pair in sorted(state.items()) if _is_setting(value, pair[0])]
    return kind, build, arguments, state or None, list(items or ()), list(pairs or ())


def _is_setting(owner: Any, name: str) -> bool:
    """Whether an attribute is more than what using the object leaves behind."""
    if name == "_np_random" and isinstance(owner, spaces.Space):
        return False
    return not isinstance(getattr(type(owner), name, None), functools.cached_property)
