"""Users' kernels, which follow edits to the values and helpers that they read.

Numba takes a function's globals for constants when it first compiles it, and never looks again. So
it only ever gets private copies, made anew whenever what the original reads has changed.
"""

import enum
import functools
import io
import pickle
import types
import uuid
import weakref
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, cast

import cloudpickle
import numba
import numpy as np
from numba.core.registry import cpu_target
from numba.core.typing.templates import builtin_registry
from numba.extending import is_jitted

from mpomdp_envs.compiled.cache import DiskCache
from mpomdp_envs.compiled.functions import Compiled, Function, compiled
from mpomdp_envs.fingerprints import code_fingerprint
from mpomdp_envs.fingerprints.bytecode import names_in, summarise
from mpomdp_envs.fingerprints.origins import is_ours, is_users, release_of
from mpomdp_envs.fingerprints.parts import ATOMS, MISSING, Known, cell_content, function_parts


def kernel(function: Function) -> Function:
    """Compile one of a model's functions, or a helper that they call, with Numba.

    It may use loops, `math`, most of NumPy, and other kernels. The globals that it reads are
    constants in the machine code: an environment or policy keeps the values from when it was
    made, and one made after an edit gets the new ones. The machine code is cached on disk.
    """
    if is_jitted(function) or isinstance(function, Compiled):
        function = _source(function)  # type: ignore[assignment]
    if not isinstance(function, types.FunctionType):
        raise TypeError(f"@kernel takes a plain function, not {function!r:.200}")
    if is_ours(function.__module__):  # These allocate nothing.
        return cast(Function, compiled(function))
    return cast(Function, UserKernel(function, {"_nrt": True}))


class UserKernel(Compiled):
    """Stands for whichever copy is up to date."""

    _latest: "Snapshot | None" = None

    def snapshot(self) -> "Snapshot":
        if self._latest is None or self._latest.changed() is not None:
            self._latest = take_snapshot(self)
        return self._latest

    def __call__(self, *arguments: Any) -> Any:
        return self.snapshot().kernel(*arguments)

    def address(self, signature: Any) -> int:
        return self.snapshot().kernel.address(signature)

    @property
    def _numba_type_(self) -> Any:
        return self.snapshot().kernel._numba_type_

    def _fingerprint_parts_(self) -> tuple[Any, ...]:
        return "kernel", self._options, *function_parts(self.function)

    def __reduce__(self) -> Any:
        """Whole, because a worker that imported it might find other code or other values."""
        return self.snapshot().kernel.__reduce__()


class Frozen(Compiled, Known):
    """A copy of a kernel or of a function jitted with Numba, with globals of its own."""

    key: str  # equal only for copies that compile alike
    portable: bool  # whether the key says all that another process needs to know of it
    signatures: list[Any] | None  # those that a jitted function is limited to

    @functools.cached_property
    def _inlined(self) -> Any:
        if "_nrt" in self._options:
            return super()._inlined
        return numba.jit(self.signatures, **self._options)(self.function)

    def _disk_cache(self, options: dict[str, Any]) -> DiskCache | None:
        if not self.portable or _users_extend_numba():
            return None
        return DiskCache(self.function.__name__, {repr(options), self.key}, is_users=True)

    def __reduce__(self) -> tuple[Any, ...]:
        stream = io.BytesIO()
        _Pickler(stream).dump(self)
        return pickle.loads, (stream.getvalue(),)


class _Reading(NamedTuple):
    name: str
    get: Callable[[], Any]
    value: Any
    contents: list[tuple[np.ndarray, bytes]]  # of the arrays in it, which can change in place

    def holds(self) -> bool:
        same = self.get() is self.value
        return same and all(array.tobytes() == content for array, content in self.contents)


class Snapshot(NamedTuple):
    """A kernel that no edit changes, and what its original read at the time."""

    kernel: Compiled
    readings: list[_Reading]

    def changed(self) -> str | None:
        """The name of something that the original would now read differently."""
        return next((reading.name for reading in self.readings if not reading.holds()), None)


def snapshot_of(function: Compiled) -> Snapshot:
    return function.snapshot() if isinstance(function, UserKernel) else Snapshot(function, [])


def take_snapshot(function: Compiled, check_bounds: bool = False) -> Snapshot:
    """With `check_bounds`, a bad index raises an error, also in helpers that are ours."""
    copier = _Copier(check_bounds)
    return Snapshot(copier.copy(function), copier.readings)


# By key, so that equal code compiles once in a process, however often it is defined or unpickled.
_FROZEN: dict[str, Frozen] = {}


class _Copier:
    def __init__(self, check_bounds: bool) -> None:
        self.readings: list[_Reading] = []
        self._check_bounds = check_bounds
        self._copies: dict[int, Frozen] = {}
        self._n_opaque = 0  # values met that a fingerprint does not pin down for the compiler

    def copy(self, value: Any, names: tuple[str, ...] = ()) -> Any:
        """`names` are the attributes that may be taken of it."""
        if isinstance(value, Compiled) and value._source and not self._check_bounds:
            return value  # Ours, which nobody edits while it runs.
        if is_jitted(value) or isinstance(value, Compiled):
            return self._freeze(value)
        if isinstance(value, np.ndarray):
            return value.copy(order="K")
        if isinstance(value, tuple):
            return getattr(value, "_make", tuple)([self.copy(member) for member in value])
        if isinstance(value, types.ModuleType):
            return self._stand_in(value, names)
        if not _is_settled(value):
            self._n_opaque += 1
            self._forget_overloads(value)
        return value

    def _freeze(self, original: Any) -> Frozen:
        if id(original) in self._copies:
            frozen = self._copies[id(original)]
            self._n_opaque += not frozen.portable
            return frozen
        frozen = self._copies[id(original)] = Frozen.__new__(Frozen)
        frozen.portable, n_opaque = False, self._n_opaque  # A recursive one stays so.
        function = self._twin(_source(original))
        frozen.fingerprint, frozen.portable = code_fingerprint(original), self._n_opaque == n_opaque
        frozen.key = frozen.fingerprint if frozen.portable else uuid.uuid4().hex
        options, frozen.signatures = _settings(original)
        if self._check_bounds:
            frozen.key, options = f"{frozen.key}_checked", {**options, "boundscheck": True}
        # Machine code is found by name, and a name from the disk must not meet another version's.
        function.__qualname__ = f"{function.__name__}_{frozen.key}"
        Compiled.__init__(frozen, function, options)
        self._copies[id(original)] = _FROZEN.setdefault(frozen.key, frozen)
        return self._copies[id(original)]

    def _twin(self, function: types.FunctionType) -> types.FunctionType:
        code, scope = self._watch(function, "__code__"), function.__globals__
        names = tuple(dict.fromkeys(names_in(code)))
        namespace = {"__name__": __name__}
        for name in {read[0] for read in summarise(code).reads} - namespace.keys():
            value = self._read(name, functools.partial(scope.get, name, MISSING))
            if value is not MISSING:
                namespace[name] = self.copy(value, names)
        cells = []
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            value = self._read(name, functools.partial(cell_content, cell))
            cells.append(types.CellType(*([] if value is MISSING else [self.copy(value, names)])))
        defaults = self.copy(self._watch(function, "__defaults__"))
        twin = types.FunctionType(code, namespace, None, defaults, tuple(cells))
        twin.__kwdefaults__ = function.__kwdefaults__
        return twin

    def _stand_in(self, module: types.ModuleType, names: tuple[str, ...]) -> types.ModuleType:
        """A library's module stays, unless it holds kernels that must be copied."""
        members = {name: vars(module)[name] for name in names if name in vars(module)}
        has_kernels = any(isinstance(member, Compiled) for member in members.values())
        if release_of(module.__name__) is not None and not has_kernels:
            for name in members:
                self._watch(module, name)
            return module
        stand_in = types.ModuleType(f"{module.__name__} (copy)")
        for name in names:
            value = self._read(name, functools.partial(getattr, module, name, MISSING))
            if value is not MISSING:
                inner = tuple(other for other in names if other != name)  # Modules form circles.
                setattr(stand_in, name, self.copy(value, inner))
        return stand_in

    def _forget_overloads(self, value: Any) -> None:
        """Numba itself keeps what it compiled for a function given to `register_jitable`."""
        if isinstance(value, types.FunctionType) and id(value) not in self._copies:
            self._copies[id(value)] = cast(Frozen, value)
            self._twin(value)  # To watch what it reads.
            cpu_target.typing_context.refresh()
            known = cpu_target.typing_context._globals.get(weakref.ref(value))
            for template in getattr(known, "templates", ()):
                getattr(template, "_impl_cache", {}).clear()

    def _watch(self, owner: Any, attribute: str) -> Any:
        name = attribute if not attribute.startswith("__") else owner.__name__
        return self._read(name, functools.partial(getattr, owner, attribute, MISSING))

    def _read(self, name: str, get: Callable[[], Any]) -> Any:
        value = get()
        contents = [(array, array.tobytes()) for array in _arrays_in(value)]
        self.readings.append(_Reading(name, get, value, contents))
        return value


def _source(function: Any) -> types.FunctionType:
    return cast(types.FunctionType, function.py_func if is_jitted(function) else function.function)


def _settings(function: Any) -> tuple[dict[str, Any], list[Any] | None]:
    """The options to compile it with, and the signatures that it is limited to."""
    if not is_jitted(function):
        return function._options, getattr(function, "signatures", None)
    signatures = None if function._can_compile else function.nopython_signatures
    return {**function.targetoptions, "locals": function.locals}, signatures


def _arrays_in(value: Any) -> Iterator[np.ndarray]:
    if isinstance(value, np.ndarray):
        yield value
    for member in value if isinstance(value, tuple) else ():
        yield from _arrays_in(member)


def _is_settled(value: Any) -> bool:
    """Whether it is a constant, or a library's function or class."""
    constants = (np.generic, np.dtype, np.ufunc, numba.types.Type, enum.Enum, enum.EnumType)
    if type(value) in ATOMS or isinstance(value, constants):
        return True
    if isinstance(value, types.FunctionType):
        return not is_users(value)
    return callable(value) and release_of(getattr(value, "__module__", None)) is not None


def _users_extend_numba() -> bool:
    """A method that a user adds to one of Numba's types is called with no trace in the globals."""
    added = (getattr(template, "_overload_func", None) for template in builtin_registry.attributes)
    modules = {function.__module__ for function in added if function is not None}
    return any(
        release_of(module) is None for module in modules if not str(module).startswith("numba.")
    )


class _Pickler(cloudpickle.Pickler):
    """Keeps a kernel and its helpers in one pickle, since they may call each other."""

    def reducer_override(self, value: Any) -> Any:
        if not isinstance(value, Frozen):
            return super().reducer_override(value)
        fields = {name: getattr(value, name) for name in ("fingerprint", "portable", "signatures")}
        return _find, (value.key,), (fields, value.function, value._options), None, None, _fill


def _find(key: str) -> Frozen:
    frozen = Frozen.__new__(Frozen)
    frozen.key = key
    return _FROZEN.setdefault(key, frozen)


def _fill(frozen: Frozen, state: tuple[dict[str, Any], Any, dict[str, Any]]) -> None:
    if not hasattr(frozen, "function"):
        vars(frozen).update(state[0])
        Compiled.__init__(frozen, *state[1:])
