"""What a code object does and reads, whatever its comments and line numbers."""

import bisect
import dis
import functools
import hashlib
from types import CodeType
from typing import Any, NamedTuple

_LAYOUT_ONLY = ("NOP", "EXTENDED_ARG")
_ATTRIBUTE_LOADS = ("LOAD_ATTR", "LOAD_METHOD")
_JUMPS = {*dis.hasjrel, *dis.hasjabs}
_STAR_ARGUMENTS = 0x0C


class Summary(NamedTuple):
    """Of a code object and those nested in it."""

    digest: str
    reads: tuple[tuple[str, ...], ...]  # each global that it loads, then the attributes taken of it
    imports: tuple[tuple[str, int, tuple[str, ...]], ...]  # the module, its level, the names


@functools.lru_cache(maxsize=4096)
def summarise(code: CodeType) -> Summary:
    listing = dis.Bytecode(code)
    steps = [step for step in listing if step.opname not in _LAYOUT_ONLY]
    position = functools.partial(bisect.bisect_left, [step.offset for step in steps])
    arguments = code.co_argcount, code.co_kwonlyargcount, code.co_flags & _STAR_ARGUMENTS
    text: list[Any] = [arguments, code.co_varnames, code.co_freevars]
    reads: set[tuple[str, ...]] = set()
    imports: set[tuple[str, int, tuple[str, ...]]] = set()
    for index, step in enumerate(steps):
        value = step.argval
        if isinstance(value, CodeType):
            inner = summarise(value)
            value = inner.digest
            reads.update(inner.reads)
            imports.update(inner.imports)
        elif step.opcode in _JUMPS:
            value = position(value)
        elif step.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
            reads.add(_dotted_name(steps, index))
        elif step.opname == "IMPORT_NAME":
            imports.add((value, steps[index - 2].argval, steps[index - 1].argval or ()))
        elif step.opcode in dis.hasconst and step.arg is not None:
            value = code.co_consts[step.arg]  # `dis` leaves the names of keyword arguments out.
        if isinstance(value, frozenset):
            value = sorted(map(repr, value))
        text.append((step.opname, value))
    for entry in getattr(listing, "exception_entries", ()):
        text.append([position(offset) for offset in (entry.start, entry.end, entry.target)])
    digest = hashlib.sha256(repr(text).encode()).hexdigest()
    return Summary(digest, tuple(sorted(reads)), tuple(sorted(imports)))


def _dotted_name(steps: list[dis.Instruction], first: int) -> tuple[str, ...]:
    end = first + 1
    while steps[end].opname in _ATTRIBUTE_LOADS:
        end += 1
    return tuple(step.argval for step in steps[first:end])
