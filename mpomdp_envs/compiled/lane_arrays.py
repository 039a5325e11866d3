"""How `lanes` compiles: reading and writing arrays. No lane touches memory outside its array."""

import contextlib
import operator
from collections.abc import Callable, Iterator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin

from mpomdp_envs.compiled import lanes
from mpomdp_envs.compiled.hints import ENTRIES, hint_loop, touching
from mpomdp_envs.compiled.lane_values import (
    INDICES,
    INT,
    LONG,
    RANKS,
    VALUES,
    VECTOR,
    WIDTH,
    call_llvm,
    declare,
    is_value,
    is_whole,
    pack,
    spread,
    unpack,
)

_CELLS = types.Tuple((INDICES, types.int64))


def is_array(kind: Any, ndim: int, *dtypes: Any) -> bool:
    is_dense = isinstance(kind, types.Array) and kind.layout == "C"
    return is_dense and kind.ndim == ndim and kind.dtype in dtypes


def either(builder: Any, test: Any, usual: Callable[[], Any], rare: Callable[[], Any]) -> Any:
    """The value of whichever branch is taken."""
    with builder.if_else(test, likely=True) as branches:
        found = []
        for branch, generate in zip(branches, (usual, rare), strict=True):
            with branch:
                found.append((generate(), builder.block))
    merged = builder.phi(found[0][0].type)
    for value, block in found:
        merged.add_incoming(value, block)
    return merged


@contextlib.contextmanager
def each_lane(builder: Any, used: Any) -> Iterator[Any]:
    """A loop that LLVM must leave as it is. Unrolling it would only slow the compiler."""
    with cgutils.for_range(builder, used) as loop:
        yield loop.index
        last_block = builder.block
    hints = ("llvm.loop.disable_nonforced",), ("llvm.loop.unroll.disable",)
    hint_loop(last_block.terminator, *hints)


def load_where(builder: Any, address: Any, mask: Any, otherwise: Any) -> Any:
    kind = otherwise.type
    name = f"llvm.masked.load.v{kind.count}{kind.element.intrinsic_name}.p0"
    return call_llvm(builder, name, kind, address, INT(4), mask, otherwise)


def check_bounds(context: Any, builder: Any, length: Any, first: Any, count: Any) -> None:
    """Only in the copies of kernels that `check_model` runs."""
    if context.enable_boundscheck:
        for index in (first, builder.add(first, builder.sub(count, LONG(1)))):
            cgutils.do_boundscheck(context, builder, index, length)


def _read(context: Any, builder: Any, kind: Any, row: Any, indices: Any, outside: Any) -> Any:
    array, (first, used) = context.make_array(kind)(context, builder, row), unpack(builder, indices)
    address = builder.bitcast(builder.gep(array.data, [first]), VECTOR.as_pointer())
    length = builder.extract_value(array.shape, 0)
    if outside is None:
        check_bounds(context, builder, length, first, used)

    def at_an_end() -> Any:
        places = builder.add(spread(builder, builder.trunc(first, INT)), RANKS)
        inside = builder.icmp_unsigned("<", places, spread(builder, builder.trunc(length, INT)))
        filler = VECTOR(0) if outside is None else spread(builder, outside)
        return load_where(builder, address, inside, filler)

    room = call_llvm(builder, "llvm.usub.sat.i64", LONG, length, LONG(WIDTH - 1))
    fits = builder.icmp_unsigned("<", first, room)
    whole = either(builder, fits, lambda: builder.load(address, align=4), at_an_end)
    return pack(builder, whole, used)


def _reading(row: Any, index: Any, *outside: Any) -> Any:
    if index == INDICES and is_array(row, 1, types.int32) and all(map(is_whole, outside)):
        return VALUES(row, INDICES, *[types.int32] * len(outside))
    return None


def _reading_one(row: Any, index: Any, outside: Any) -> Any:
    fits = is_array(row, 1, types.int32) and is_whole(index) and is_whole(outside)
    return types.int32(row, types.int64, types.int32) if fits else None


def _writing(array: Any, index: Any, value: Any) -> Any:
    if index == INDICES and is_array(array, 1, types.int32, types.float64) and is_value(value):
        return types.none(array, INDICES, VALUES)
    if isinstance(index, types.BaseTuple) and len(index) == 2 and index[0] == INDICES:
        fits = is_array(array, 2, types.int32) and is_whole(index[1]) and is_value(value)
        return types.none(array, _CELLS, VALUES) if fits else None
    return None


declare(operator.getitem, _reading)
declare(lanes.get, _reading)
declare(lanes.get, _reading_one)
declare(operator.setitem, _writing)


@lower_builtin(operator.getitem, types.Array, INDICES)
def _read_inside(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    row, indices = arguments
    return _read(context, builder, signature.args[0], row, indices, None)


@lower_builtin(lanes.get, types.Array, INDICES, types.int32)
def _read_anywhere(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return _read(context, builder, signature.args[0], *arguments)


@lower_builtin(lanes.get, types.Array, types.int64, types.int32)
def _read_one(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    row, index, outside = arguments
    array = context.make_array(signature.args[0])(context, builder, row)
    inside = builder.icmp_unsigned("<", index, builder.extract_value(array.shape, 0))
    address = builder.gep(array.data, [index])
    return either(builder, inside, lambda: builder.load(address), lambda: outside)


@lower_builtin(operator.setitem, types.Array, INDICES, VALUES)
def _write_row(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    (first, used), (vector, _) = unpack(builder, arguments[1]), unpack(builder, arguments[2])
    check_bounds(context, builder, builder.extract_value(array.shape, 0), first, used)
    if signature.args[0].dtype == types.float64:
        vector = builder.sitofp(vector, ir.VectorType(ir.DoubleType(), WIDTH))
    address = builder.bitcast(builder.gep(array.data, [first]), vector.type.as_pointer())
    with builder.if_else(builder.icmp_signed("==", used, LONG(WIDTH)), likely=True) as (full, last):
        with full:
            touching(ENTRIES, builder.store(vector, address, align=4))
        with last, each_lane(builder, used) as lane:  # A masked store is slow on some processors.
            target = builder.gep(array.data, [builder.add(first, lane)])
            touching(ENTRIES, builder.store(builder.extract_element(vector, lane), target))
    return context.get_dummy_value()


@lower_builtin(operator.setitem, types.Array, _CELLS, VALUES)
def _write_column(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    (indices, column), (vector, _) = unpack(builder, arguments[1]), unpack(builder, arguments[2])
    (first, used), (height, width) = (
        unpack(builder, indices),
        cgutils.unpack_tuple(builder, array.shape),
    )
    check_bounds(context, builder, height, first, used)
    check_bounds(context, builder, width, column, LONG(1))

    def write(lane: Any) -> None:
        place = builder.add(builder.mul(builder.add(first, lane), width), column)
        entry = builder.extract_element(vector, lane)
        touching(ENTRIES, builder.store(entry, builder.gep(array.data, [place])))

    with builder.if_else(builder.icmp_signed("==", used, LONG(WIDTH)), likely=True) as (full, last):
        with full:
            for lane in range(WIDTH):
                write(LONG(lane))
        with last, each_lane(builder, used) as lane:
            write(lane)
    return context.get_dummy_value()
