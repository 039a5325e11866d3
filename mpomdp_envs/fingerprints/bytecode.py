"""What a code object does and reads, whatever its comments and line numbers."""

import bisect
import dis
import functools
import hashlib
from collections.abc import Iterator
from types import CodeType
from typing import Any, NamedTuple

_LAYOUT_ONLY = ("NOP", "EXTENDED_ARG")
_GLOBAL_LOADS = ("LOAD_GLOBAL", "LOAD_NAME")
_ATTRIBUTE_LOADS = ("LOAD_ATTR", "LOAD_METHOD")
_NAMED_LOADS = (*_GLOBAL_LOADS, *_ATTRIBUTE_LOADS, "LOAD_DEREF")
_JUMPS = {*dis.hasjrel, *dis.hasjabs}
_STAR_ARGUMENTS = 0x0C


class Summary(NamedTuple):
    """Of a code object and those nested in it."""

    digest: str
    reads: tuple[tuple[str, ...], ...]  # each global that it loads, then the attributes taken of it
    imports: tuple[tuple[str, int, tuple[str, ...]], ...]  # the module, its level, the names
    tallied: frozenset[str]  # variables and attributes that it adds to, as in `calls += 1`
    used: frozenset[str]  # those that it loads for any other purpose, and its strings


@functools.lru_cache(maxsize=4096)
def summarise(code: CodeType) -> Summary:
    listing = dis.Bytecode(code)
    steps = [step for step in listing if step.opname not in _LAYOUT_ONLY]
    position = functools.partial(bisect.bisect_left, [step.offset for step in steps])
    arguments = code.co_argcount, code.co_kwonlyargcount, code.co_flags & _STAR_ARGUMENTS
    text: list[Any] = [arguments, code.co_varnames, code.co_freevars]
    reads: set[tuple[str, ...]] = set()
    imports: set[tuple[str, int, tuple[str, ...]]] = set()
    tallied: set[str] = set()
    used: set[str] = set()
    for index, step in enumerate(steps):
        value = step.argval
        if isinstance(value, CodeType):
            inner = summarise(value)
            value = inner.digest
            reads.update(inner.reads)
            imports.update(inner.imports)
            tallied |= inner.tallied
            used |= inner.used
        elif step.opcode in _JUMPS:
            value = position(value)
        elif step.opname in _NAMED_LOADS:
            (tallied if _is_tally(steps, index) else used).add(value)
            if step.opname in _GLOBAL_LOADS:
                reads.add(_dotted_name(steps, index))
        elif step.opname == "IMPORT_NAME":
            imports.add((value, steps[index - 2].argval, steps[index - 1].argval or ()))
        elif step.opcode in dis.hasconst and step.arg is not None:
            value = code.co_consts[step.arg]  # `dis` leaves the names of keyword arguments out.
            if isinstance(value, str):  # It may be for `getattr`.
                used.add(value)
        if isinstance(value, frozenset):
            value = sorted(map(repr, value))
        text.append((step.opname, value))
    for entry in getattr(listing, "exception_entries", ()):
        text.append([position(offset) for offset in (entry.start, entry.end, entry.target)])
    digest = hashlib.sha256(repr(text).encode()).hexdigest()
    return Summary(
        digest, tuple(sorted(reads)), tuple(sorted(imports)), frozenset(tallied), frozenset(used)
    )


def names_in(code: CodeType) -> Iterator[str]:
    """Every global and attribute that it may load. Far quicker than `summarise`."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from names_in(constant)


def _dotted_name(steps: list[dis.Instruction], first: int) -> tuple[str, ...]:
    end = first + 1
    while steps[end].opname in _ATTRIBUTE_LOADS:
        end += 1
    return tuple(step.argval for step in steps[first:end])


def _is_tally(steps: list[dis.Instruction], index: int) -> bool:
    """Whether this loads `x` only for `a.x += ...`, `x += 1`, `x[key] += ...` or `x.append`."""
    before, load, *after = (steps[(index + offset) % len(steps)] for offset in range(-1, 4))
    if load.opname == "LOAD_ATTR" and (before.opname, before.arg) == ("COPY", 1):
        return True
    if after[0].opname in _ATTRIBUTE_LOADS:
        return bool(after[0].argval == "append")
    if not after[0].opname.startswith(("LOAD_CONST", "LOAD_SMALL_INT", "LOAD_FAST")):
        return False
    if after[1].argrepr == "+=":
        return after[2].opname == f"STORE{load.opname[4:]}" and after[2].argval == load.argval
    return all((step.opname, step.arg) == ("COPY", 2) for step in after[1:])
