"""The disk cache for compiled functions.

Numba's own cache misses changes to a function's callees, and processes race on its index. Here a
file is named after everything its content depends on and is written atomically, so it is never
stale, and two writers of one name write the same thing.
"""

import contextlib
import functools
import hashlib
import logging
import os
import pickle
import sys
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numba
import platformdirs
from llvmlite import binding
from numba.core import caching, compiler, serialize
from numba.core.environment import Environment
from numba.core.runtime import rtsys

# Emits one INFO record for each function that has to be compiled.
compile_log = logging.getLogger("mpomdp.compile")

_MAX_USERS_FILES = 2000


def cache_directory() -> Path:
    """Outside the installation, which may be read-only."""
    return Path(os.environ.get("MPOMDP_CACHE_DIR") or platformdirs.user_cache_dir("mpomdp"))


def read_checked(path: Path) -> bytes | None:
    """What `write_checked` wrote, or None if the file is missing or damaged."""
    with contextlib.suppress(OSError):
        stored = path.read_bytes()
        if hashlib.sha256(stored[32:]).digest() == stored[:32]:
            return stored[32:]
    return None


def write_checked(path: Path, payload: bytes) -> None:
    """All at once, or not at all."""
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as folder:
            draft = Path(folder, path.name)
            draft.write_bytes(hashlib.sha256(payload).digest() + payload)
            draft.replace(path)


@functools.cache
def source_digest(path: str) -> str:
    return hashlib.sha256(Path(path).read_bytes()).hexdigest()


# Every compiled function depends on how this package lowers structs and calls.
_FOUNDATION = sorted(source_digest(str(path)) for path in Path(__file__).parent.glob("*.py"))


class DiskCache(caching.NullCache):
    """Stores one function's machine code. Any trouble with the disk only costs a compilation."""

    def __init__(self, name: str, dependencies: Iterable[str], is_users: bool = False) -> None:
        self._name, self._is_users = name, is_users
        self._dependencies = sorted(dependencies)

    def _path(self, signature: Any, context: Any) -> Path:
        identity = (
            self._dependencies,
            _FOUNDATION,
            str(signature),
            sys.version,
            numba.__version__,
            numba.config.BOUNDSCHECK,
            context.codegen().magic_tuple(),
        )
        digest = hashlib.sha256(repr(identity).encode()).hexdigest()[:32]
        return cache_directory() / (
            f"models/{digest}.bin" if self._is_users else f"{self._name}-{digest}.bin"
        )

    def load_overload(self, signature: Any, context: Any) -> Any:
        if (payload := read_checked(self._path(signature, context))) is not None:
            symbols, machine_code = pickle.loads(payload)
            _provide(symbols, context)
            return compiler.CompileResult._rebuild(context, *pickle.loads(machine_code))
        compile_log.info("compiling %s", self._name)
        self._missed = signature
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        if result.library.has_dynamic_globals or result.lifted:
            return
        *parts, environments = result._reduce()
        machine_code = serialize.dumps((*parts, tuple(map(_without_globals, environments))))
        payload = pickle.dumps((_external_symbols(result.library), machine_code))
        path = self._path(self._missed, result.target_context)
        write_checked(path, payload)
        if self._is_users:
            with contextlib.suppress(OSError):
                _drop_oldest(path.parent)


def _without_globals(environment: Any) -> Any:
    """Only object mode reads them, and importing their module can take long."""
    bare = Environment({"__name__": "numba"})
    bare.consts[:], bare.env_name = environment.consts, environment.env_name
    return bare


def _external_symbols(library: Any) -> list[str]:
    module = library._final_module
    used = (*module.functions, *module.global_variables)
    return [each.name for each in used if each.is_declaration and not each.name.startswith("llvm.")]


def _provide(symbols: list[str], context: Any) -> None:
    """Load only as much of Numba as the machine code needs: all of it takes 0.4 s."""
    for load in (rtsys.initialize, type(context).refresh):
        if not all(map(binding.address_of_symbol, symbols)):
            load(context)


def _drop_oldest(folder: Path) -> None:
    """Every edit of a user's kernel leaves a file behind."""
    files = list(folder.glob("*.bin"))
    if len(files) > _MAX_USERS_FILES:
        for file in sorted(files, key=os.path.getmtime)[: len(files) // 2]:
            file.unlink(missing_ok=True)
