"""The decorators that compile functions, and calls through a function's address."""

import functools
import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from mpomdp_envs.compiled.cache import DiskCache, source_digest
from mpomdp_envs.compiled.inlining import InlineOnlyCompiler

Function = TypeVar("Function", bound=Callable[..., Any])


class Compiled:
    """A function that is compiled on first use: inlined into compiled callers, else standalone."""

    def __init__(self, function: Any, options: dict[str, Any]) -> None:
        functools.update_wrapper(self, function)
        self.function = function
        self._options = options
        self._addresses: dict[Any, int] = {}
        # Users' functions can depend on anything, so only ours are safe to keep on disk.
        self._ours = str(function.__module__).startswith(("mpomdp_envs.", "mpomdp_agents."))
        self._source = source_digest(function.__code__.co_filename) if self._ours else ""

    def __call__(self, *arguments: Any) -> Any:
        return self._standalone(*arguments)

    def address(self, signature: Any) -> int:
        """Where the function lives once compiled for `signature`, for `caller`."""
        if signature not in self._addresses:
            dispatcher = self._dispatcher(no_cpython_wrapper=True)
            dispatcher.compile(signature)
            result = dispatcher.overloads[signature.args]
            name = result.fndesc.llvm_func_name
            self._addresses[signature] = result.library.get_pointer_to_function(name)
            _LOADED.append(dispatcher)
        return self._addresses[signature]

    @functools.cached_property
    def _standalone(self) -> Any:
        return self._dispatcher(nogil=True)

    @functools.cached_property
    def _inlined(self) -> Any:
        options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, **self._options}
        if self._options.get("error_model") == "numpy":  # Library code, which calls no Python.
            options["pipeline_class"] = InlineOnlyCompiler
        dispatcher = numba.njit(forceinline=True, **options)(self.function)
        resolve = dispatcher.get_call_template
        # Otherwise each literal and each integer width gets a compilation of its own.
        dispatcher.get_call_template = lambda given, named: resolve(
            tuple(map(_widen, given)), named
        )
        return dispatcher

    @property
    def _numba_type_(self) -> Any:
        return self._inlined._numba_type_

    def _dispatcher(self, **options: Any) -> Any:
        dispatcher = numba.njit(no_cfunc_wrapper=True, **options, **self._options)(self.function)
        if self._ours:
            name = f"{self.function.__module__}.{self.function.__name__}"
            dispatcher._cache = DiskCache(name, {repr(options), *self._dependencies()})
        return dispatcher

    def _dependencies(self) -> set[str]:
        """The sources of this function and all it calls, and the constants frozen into them."""
        found: set[str] = set()
        reached = [self]
        for member in reached:
            found.add(member._source)
            for name in member.function.__code__.co_names:
                value = member.function.__globals__.get(name)
                if isinstance(value, Compiled) and value not in reached:
                    reached.append(value)
                elif isinstance(value, int | float | tuple):
                    found.add(f"{name}={value!r}")
        return found

    def __deepcopy__(self, memo: dict[int, Any]) -> "Compiled":
        return self

    def __reduce__(self) -> str | tuple[Any, ...]:
        module, name = self.function.__module__, self.function.__qualname__
        if module != "__main__" and getattr(sys.modules.get(module), name, None) is self:
            return str(name)
        # A script's or notebook's function cannot be imported by a worker, so it travels whole.
        return _unpickle, (numba.core.serialize.dumps(self.function), self._options)


_LOADED: list[Any] = []  # Addresses stay valid only while their machine code is referenced.


@functools.cache
def _compiled_from(payload: bytes, options: tuple[tuple[str, Any], ...]) -> Compiled:
    return Compiled(numba.core.serialize.loads(payload), dict(options))


def _unpickle(payload: bytes, options: dict[str, Any]) -> Compiled:
    """Memoised, so that a worker compiles a function once rather than once an episode."""
    return _compiled_from(payload, tuple(options.items()))


def _widen(argument: Any) -> Any:
    argument = types.unliteral(argument)
    return types.int64 if argument == types.int32 else argument


def kernel(function: Function) -> Function:
    """Compile one of a model's functions, or a helper that they call."""
    return cast(Function, Compiled(function, {"_nrt": True}))


def compiled(function: Function) -> Function:
    """Compile library code. It allocates nothing, which frees it from reference counting."""
    return cast(Function, Compiled(function, {"_nrt": False, "error_model": "numpy"}))


def compiled_view(function: Function) -> Function:
    """Compile library code that returns part of a struct's array, which `compiled` may not."""
    return cast(Function, Compiled(function, {"_nrt": True, "error_model": "numpy"}))


def caller(result_type: Any) -> Any:
    """Make `call(address, arguments)`, which lets the search be compiled once for all models.

    Numba's first-class functions do the same, but take tens of microseconds each to enter
    compiled code. Exceptions propagate. The argument types must be those of the signature.
    """

    @intrinsic
    def call(typing_context: Any, address: Any, arguments: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            convention = context.call_conv
            function_type = convention.get_function_type(result_type, arguments.types)
            function = builder.inttoptr(values[0], function_type.as_pointer())
            status, result = convention.call_function(
                builder,
                function,
                result_type,
                arguments.types,
                cgutils.unpack_tuple(builder, values[1]),
            )
            with cgutils.if_unlikely(builder, status.is_error):
                convention.return_status_propagate(builder, status)
            return result

        return result_type(address, arguments), generate

    return call
