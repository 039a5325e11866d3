"""Which code made a result."""

import contextlib
import functools
import hashlib
import inspect
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mpomdp_envs.fingerprints import code_fingerprint
from mpomdp_envs.fingerprints.origins import release_of

DIGITS = 12
# From a fingerprint after a run to the revision before it.
_after_running: dict[str, str] = {}


@functools.cache
def our_source() -> str:
    return code_fingerprint([release_of("mpomdp_envs"), release_of("mpomdp_agents")])[:DIGITS]


def declared_revision(code: Any) -> str | None:
    declared = getattr(code, "revision", None)
    return str(declared) if isinstance(declared, str | int) else None


class Revisions:
    """Of the functions, classes and models of one run."""

    def __init__(self) -> None:
        self._found: dict[int, tuple[Any, str]] = {}

    def of(self, code: Any) -> str:
        if id(code) not in self._found:
            self._found[id(code)] = code, declared_revision(code) or _revision(code)
        return self._found[id(code)][1]

    @contextlib.contextmanager
    def unchanged_by_running(self) -> Iterator[None]:
        """Playing fills caches and moves counters, which makes no new revision of the code."""
        try:
            yield
        finally:
            for code, revision in self._found.values():
                if declared_revision(code) is None:
                    _after_running[code_fingerprint(code)] = revision


def _revision(code: Any) -> str:
    fingerprint = code_fingerprint(code)
    if fingerprint != code_fingerprint(code):  # It reaches something that cannot be read.
        owner = getattr(code, "source", code)
        with contextlib.suppress(OSError, TypeError):
            file = inspect.getfile(owner if hasattr(owner, "__name__") else type(owner))
            return hashlib.sha256(Path(file).read_bytes()).hexdigest()[:DIGITS]
    return _after_running.get(fingerprint, fingerprint[:DIGITS])
